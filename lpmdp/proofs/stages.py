"""Find the values of a table over a finite horizon, by backward induction in whole numbers."""

from collections.abc import Sequence
from fractions import Fraction
from math import ceil, lcm
from typing import Any

from lpmdp import progress
from lpmdp.proofs.parts import LONGEST, Part
from lpmdp.verifier.tables import FiniteModel, following

EXACT_BITS = 20_000_000
"""The values are exact if together they need no more room than this."""


def staged_part(table: FiniteModel, instance: dict[str, Any], given: Sequence[int] = ()) -> Part:
    """The policy and the values of every stage, the first stage first. It is optimal unless it is `given`."""
    count, size, terminal = instance["stages"], len(table.menus), list(table.terminal)
    scale = _exact_scale(table, count, terminal) or _fine_scale(table, terminal)
    later, policies, values = [cost * scale for cost in terminal], [], []
    for stage in reversed(range(count)):
        progress.report(f"backward induction at stage {stage:,}")
        own = list(given[stage * size : (stage + 1) * size])
        best = [
            min((pair.cost * scale + pair.drift(state, later), pair.action) for pair in menu)
            for state, menu in enumerate(following(table.menus, own) if own else table.menus)
        ]
        staying = [(1 - table.discount) * value for value in later]
        policies.append([action for _, action in best])
        values.append([round(change + value) for (change, _), value in zip(best, staying, strict=True)])
        later = list(map(Fraction, values[-1]))
    return {
        "policy": [action for policy in reversed(policies) for action in policy],
        "scale": scale,
        "values": [value for stage_values in reversed(values) for value in stage_values],
    }


def _exact_scale(table: FiniteModel, count: int, terminal: list[Fraction]) -> int | None:
    """A denominator that all values share, unless it is too long."""
    pairs = [pair for menu in table.menus for pair in menu]
    room = min(LONGEST - 1000, EXACT_BITS // (count * len(table.menus)))
    step = _denominator([table.discount, *(rate for pair in pairs for rate in pair.moves.values())], room)
    costs = _denominator([*terminal, *(pair.cost for pair in pairs)], room)
    if step and costs and count * (step - 1).bit_length() + costs.bit_length() <= room:
        return int(costs * step**count)
    return None


def _denominator(numbers: list[Fraction], bits: int) -> int | None:
    common = 1
    for denominator in {number.denominator for number in numbers}:
        if (common := lcm(common, denominator)).bit_length() > bits:
            return None
    return common


def _fine_scale(table: FiniteModel, terminal: list[Fraction]) -> int:
    """A denominator that resolves the smallest cost far beyond what floats do."""
    costs = [*terminal, *(pair.cost for menu in table.menus for pair in menu)]
    smallest = min((abs(cost) for cost in costs if cost), default=Fraction(1))
    return 1 << ceil(2**72 / smallest).bit_length()
