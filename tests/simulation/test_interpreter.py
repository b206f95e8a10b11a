import numpy as np
import pytest

import lpmdp
from lpmdp.language.nodes import COMPARISONS, FALLIBLE, SAFE


def counter(x, a, **more):
    """From x it takes steps of a, with nothing random."""
    keys = {"state": {"x": {"start": x}}, "decisions": {"a": {"min": -3, "max": 3}}, "update": {"x": "x + a"}}
    return lpmdp.Periods(**keys, rules={"steady": {"decide": {"a": a}}}, **more)


def simulated(model):
    return lpmdp.simulate(model, "steady", horizon=100).cost.mean


def test_the_last_stage_pays_the_terminal_cost():
    model = counter(4, 1, stages=2, costs={"c": "x"}, terminal_reward="10 * x", discount_factor=0.5)
    assert simulated(model) == pytest.approx(60 / 4 - 5 / 2 - 4, rel=1e-14)


@pytest.mark.parametrize("operation", [*SAFE, *COMPARISONS, *FALLIBLE])
def test_each_operation_gives_what_the_builder_gets(operation):
    text = f"(x / 2) {operation} (3 / a)"
    if operation.isalpha():
        text = f"{operation}(x / 2, 3 / a)" if operation in ("min", "max") else f"{operation}(x / a)"
    for x, a in [(x, a) for x in (-3, 0, 3) for a in (-2, 0, 1, 2)]:
        model = counter(x, a, stages=1, costs={"c": text})
        try:
            (cost,) = model.dynamics.cost(model.dynamics.start, np.array([[a]], dtype=np.int32))
        except lpmdp.InputError:
            with pytest.raises(lpmdp.InputError, match=rf"costs.c: .* x = {x}\)"):
                simulated(model)
        else:
            assert simulated(model) == pytest.approx(cost, rel=1e-14)
