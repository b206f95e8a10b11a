"""Closed forms for one machine with linear costs, under average cost.

Equation numbers are those of Veatch and Caramanis. The machine fails at rate p and is repaired at rate r, so
it is down a share q = p / (p + r) of the time. Part 1 of the formulas is the one with the larger
mu g^-; results by part come back in the model's order.
"""

from dataclasses import dataclass
from math import exp, log

from lpmdp.errors import InputError
from lpmdp.systems.fluid.parameters import FluidParameters

__all__ = ["ZeroInventory", "hedging_cost", "hedging_point", "switching_line", "zero_inventory"]


def applies(model: FluidParameters, parts: int) -> bool:
    """Whether the model has one failing machine, steady demand and this many parts with linear costs."""
    simple = len(model.machines) == 1 and not model.demand_states and model.criterion.has_gain
    linear = all(part.is_linear for part in model.products)
    return simple and linear and len(model.products) == parts and model.machines[0].failure_rate > 0


def by_priority(model: FluidParameters) -> list[int]:
    """The parts' positions, in falling order of production rate times backorder cost."""
    rates = model.machines[0].production_rates
    return sorted(range(len(rates)), key=lambda k: -rates[k] * model.products[k].backorder_cost)


def _parts(model: FluidParameters, count: int) -> list[tuple[float, float, float, float]]:
    """(mu, d, g^+, g^-) of each part, the higher priority first."""
    if not applies(model, count):
        wanted = "1 part" if count == 1 else f"{count} parts"
        raise InputError(
            f"This closed form needs {wanted} with linear costs and steady demand, one machine that can "
            "fail, and average cost. Use solve for other models."
        )
    parts = [(model.machines[0].production_rates[k], model.products[k]) for k in by_priority(model)]
    return [(rate, part.demand_rate or 0.0, part.holding_cost, part.backorder_cost) for rate, part in parts]


def _shortfall(model: FluidParameters, mu: float, d: float) -> tuple[float, float]:
    """A and k, where the shortfall below a hedging point has P(Y > y) = A exp(-k y)."""
    p, r = model.machines[0].failure_rate, model.machines[0].repair_rate
    return p / (p + r) * mu / (mu - d), r / d - p / (mu - d)


def hedging_point(model: FluidParameters) -> float:
    """Bielecki and Kumar's optimal level for one part: max(0, ln(A (g^+ + g^-) / g^+) / k)."""
    ((mu, d, plus, minus),) = _parts(model, 1)
    a, k = _shortfall(model, mu, d)
    return max(0.0, log(a * (plus + minus) / plus) / k)


def hedging_cost(model: FluidParameters, level: float | None = None) -> float:
    """The average cost of one part hedged at `level`, by default the optimal one."""
    ((mu, d, plus, minus),) = _parts(model, 1)
    a, k = _shortfall(model, mu, d)
    z = hedging_point(model) if level is None else level
    if not z >= 0:
        raise InputError(f"level must be at least 0, got {z}.")
    return plus * (z - a / k) + (plus + minus) * a / k * exp(-k * z)


def switching_line(model: FluidParameters) -> float:
    """For two parts: while part 2 is backlogged, part 1 is made up to this surplus, and held there."""
    (mu1, d1, plus1, minus1), (mu2, _, _, minus2) = _parts(model, 2)
    a, k = _shortfall(model, mu1, d1)
    return max(0.0, log(a * (plus1 + minus1) / (plus1 + minus2 * mu2 / mu1)) / k)


@dataclass(frozen=True)
class ZeroInventory:
    """Policy (17), which holds no stock, for two parts."""

    cost: float
    backlogs: tuple[float, float]
    probabilities: tuple[float, float, float, float]
    """p1 to p4 of (18) to (22). p1 is the probability of no backlog, and p1 + p3 of none of part 1."""
    perturbations: tuple[float, float, float]
    """(23) to (25): the cost's slope when the policy moves right, moves up, or grows a horizontal line."""
    slacks: dict[int, float]
    """By how much each of the conditions (26) to (29) holds."""

    @property
    def necessary(self) -> bool:
        """Perkins and Srikant's conditions, (26) and (27)."""
        return min(self.slacks[26], self.slacks[27]) >= 0

    @property
    def optimal(self) -> bool:
        """The necessary and sufficient conditions, (27) and (28)."""
        return min(self.slacks[27], self.slacks[28]) >= 0

    @property
    def sufficient(self) -> bool:
        """The simpler sufficient conditions, (27) and (29)."""
        return min(self.slacks[27], self.slacks[29]) >= 0


def zero_inventory(model: FluidParameters) -> ZeroInventory:
    """The cost of holding no stock, and whether that is optimal."""
    (mu1, d1, plus1, minus1), (mu2, d2, plus2, minus2) = _parts(model, 2)
    (a1, k1), (a, k) = _shortfall(model, mu1, d1), _shortfall(model, 1.0, d1 / mu1 + d2 / mu2)
    gamma, gamma1, relative = 1 - a, 1 - a1, minus2 * mu2 / mu1
    p1, p2, p3 = gamma, gamma / gamma1 * (1 - gamma1), gamma1 - gamma
    p4 = 1 - p1 - p2 - p3
    backlogs = a1 / k1, mu2 * (a / k - a1 / k1 / mu1)
    critical = minus1 / (plus1 + minus1)
    return ZeroInventory(
        cost=minus1 * backlogs[0] + minus2 * backlogs[1],
        backlogs=backlogs if by_priority(model)[0] == 0 else backlogs[::-1],
        probabilities=(p1, p2, p3, p4),
        perturbations=(
            (p1 + p3) * plus1 - (p2 + p4) * minus1,
            p1 * plus2 - (1 - p1) * minus2,
            p1 * plus1 - p2 * minus1 - (p3 + p4) * relative,
        ),
        slacks={
            26: gamma1 - critical,
            27: gamma - minus2 / (plus2 + minus2),
            28: gamma1 - critical - (gamma1 - gamma) / gamma * relative / (plus1 + minus1),
            29: gamma - critical,
        },
    )
