"""The parts of a certificate: a policy and its values as whole numbers, rounded or exact."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from importlib.util import find_spec
from math import ceil, lcm, log
from typing import Any

import numpy as np

from lpmdp.mdp.bellman import Potential
from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.proofs.exact import EXACT_STATES, exact_optimum
from lpmdp.verifier.tables import Menus

TOLERANCE = 1e-10
"""To which the MDPs behind a certificate are solved."""
LONGEST = 13_000
"""In bits. Python refuses to read or print a whole number of more than 4,300 digits."""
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
    return {"policy": evaluation.policy.actions.tolist(), **rounded_values(h, scale)}


def rounded_values(h: Potential, scale: int) -> Part:
    terms = zip(h.high.tolist(), h.low.tolist(), strict=True)
    return {"scale": scale, "values": [round(high * scale) + round(low * scale) for high, low in terms]}


def is_solved_exactly(states: int, notes: list[str]) -> bool:
    """Whether an MDP is small enough for that, and the means are installed."""
    if states > EXACT_STATES:
        return False
    if not find_spec("flint"):
        notes.append("For the optimum as a fraction, install the extra: pip install 'lpmdp[exact]'.")
        return False
    return True


def exact_part(
    optimum: FiniteEvaluation, exactly: Callable[[], tuple[Menus, Fraction]], notes: list[str]
) -> Part | None:
    """For a small MDP, the exact optimum. `exactly` gives the MDP's pairs and its alpha as fractions."""
    if not is_solved_exactly(optimum.mdp.size, notes):
        return None
    policy, gains, values = exact_optimum(*exactly(), optimum.policy.actions.tolist())
    numbers = whole_numbers(values=values, **({"gains": gains} if len(set(gains)) > 1 else {}))
    return numbers and {"policy": policy, **numbers}


def whole_numbers(**vectors: Sequence[Fraction]) -> Part | None:
    """The vectors over their common denominator, `scale`. None if the numbers would be too long."""
    scale = lcm(*(x.denominator for vector in vectors.values() for x in vector))
    scaled = {name: [int(x * scale) for x in vector] for name, vector in vectors.items()}
    if max(scale, *(abs(x) for vector in scaled.values() for x in vector)).bit_length() > LONGEST:
        return None
    return {"scale": scale, **scaled}
