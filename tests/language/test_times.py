"""The laws of a duration at the ends of floating point."""

from itertools import product

import numpy as np
import pytest

from lpmdp.language.times import LONGEST, SHORTEST, Time

SIZES = (0.0, 1e-300, SHORTEST, 1.0, LONGEST, 1e300)


@pytest.mark.parametrize("law", ["gamma", "lognormal", "uniform"])
def test_a_law_is_refused_or_has_finite_phases(law):
    times = [Time(law, arguments) for arguments in product(SIZES, repeat=2)]
    assert all(time.fault for time in times if {1e-300, 1e300} & set(time.arguments))
    assert all(np.isfinite(time.phases()).all() for time in times if not time.fault)


def test_a_gamma_time_with_the_least_spread_is_fixed():
    found, fixed = (time.ending_rates(2) for time in (Time("gamma", (1, SHORTEST)), Time("fixed", (1,))))
    assert found == pytest.approx(fixed, rel=1e-9)
