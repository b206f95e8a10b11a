"""The parts of a certificate: a policy and its values as whole numbers, rounded or exact."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from importlib.util import find_spec
from math import ceil, lcm, log
from typing import Any

import numpy as np

from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.proofs.exact import EXACT_STATES, Menus, exact_optimum

TOLERANCE = 1e-10
"""To which the MDPs behind a certificate are solved."""
Part = dict[str, Any]


def as_read(value: Any) -> Any:
    """An instance as the verifier will read it: with floats as the decimals that the file shows."""
    if isinstance(value, dict):
        return {key: as_read(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(as_read, value))
    return Fraction(repr(value)) if isinstance(value, float) else value


def rounded_part(evaluation: FiniteEvaluation) -> Part:
    """Values are rounded far below what floats resolve."""
    mdp, h = evaluation.mdp, evaluation.potential
    rate = float(mdp.outflow.max()) + mdp.criterion.discount or 1.0
    size = max(abs(evaluation.cost) / mdp.criterion.span, 1e-6 * np.abs(mdp.cost).max()) or 1.0
    scale = 2 ** max(0, ceil(44 + log(rate / size, 2)))
    values = [
        round(a * scale) + round(b * scale) for a, b in zip(h.high.tolist(), h.low.tolist(), strict=True)
    ]
    return {"policy": evaluation.policy.actions.tolist(), "scale": scale, "values": values}


def exact_part(
    optimum: FiniteEvaluation, exactly: Callable[[], tuple[Menus, Fraction]], notes: list[str]
) -> Part | None:
    """For a small MDP, the exact optimum. `exactly` gives the MDP's choices and its alpha as fractions."""
    if optimum.mdp.size > EXACT_STATES:
        return None
    if not find_spec("flint"):
        notes.append("For the optimum as a fraction, install the extra: pip install 'lpmdp[exact]'.")
        return None
    policy, gains, values = exact_optimum(*exactly(), optimum.policy.actions.tolist())
    numbers = whole_numbers(values=values, **({"gains": gains} if len(set(gains)) > 1 else {}))
    return numbers and {"policy": policy, **numbers}


def whole_numbers(**vectors: Sequence[Fraction]) -> Part | None:
    """The vectors over their common denominator, `scale`. None if the numbers would be too long."""
    scale = lcm(*(x.denominator for vector in vectors.values() for x in vector))
    scaled = {name: [int(x * scale) for x in vector] for name, vector in vectors.items()}
    # Python refuses to read or print a whole number of more than 4,300 digits.
    if max(scale, *(abs(x) for vector in scaled.values() for x in vector)).bit_length() > 13_000:
        return None
    return {"scale": scale, **scaled}
