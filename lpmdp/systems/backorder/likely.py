"""The backorder system on its likely states, if a box would be mostly empty (docs/mathematics/queues.md).

A demand that would leave the set is dropped at the price of a wall. A product whose next state is not in the
set cannot be made. Backlog can always be served, so that only holds back stock. What it may cost follows
from the convexity of the values: one more unit saves at most what the last one did.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from math import ceil, inf, log, prod

import numpy as np

from lpmdp.errors import ConvergenceError, InfeasibleError
from lpmdp.mdp.bellman import Potential
from lpmdp.mdp.limits import STATE_LIMIT, require_room
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.solution import FiniteEvaluation, ran_out
from lpmdp.mdp.states import Floats, Ints, Points
from lpmdp.systems.backorder.build import Neighbours, Price, build_on
from lpmdp.systems.backorder.parameters import BackorderParameters, Box
from lpmdp.systems.backorder.shapes import Weighted
from lpmdp.systems.backorder.tails import (
    backlog_ratios,
    backlog_values,
    first_box,
    likely_states,
    spell_price,
    wall_price,
)
from lpmdp.systems.backorder.truncation import GrowingBox, hedging_point
from lpmdp.systems.queues.walls import wall_error
from lpmdp.truncation.base import Goal, Truncation

FIRST_STATES = 2000
GROWTH = 6
"""A round has at most about this many times the states of the one before."""
STRIDE = 5.5
"""A round lowers the error by at most this power of e, since mass can be predicted no further."""
RIDGE = 0.6
"""Where several backlogs grow together, the mass falls by only this share of a single one's tail."""
MARGIN = 5.0
"""A state whose weight is this power of e above the least gets room to make one more of every product."""
SAFETY_FACTOR = 0.6
"""The share of the charges at the edge, and of the most that more stock could gain, that counts as error.
Under discounting or constraints the prices are cruder, and all of it counts."""
ROUGH = 0.03
"""Above this share of the cost the edge bends the whole policy, and its charges understate the error."""
CHECKED_CELLS = 150_000
"""The LP is practical while the states, times the square of one less than the products, are within this."""
ROUNDS, ROOM, RAISES = 40, 60, 3
WHAT = "The set of likely states that this load and tolerance need"


@dataclass(frozen=True, eq=False, kw_only=True)
class LikelyStock(Truncation[BackorderParameters]):
    neighbours: Neighbours
    least: float | None = None
    """The logarithm of the least weight of a state that was chosen for itself. None in the first set."""
    history: tuple[tuple[float, float], ...] = ()
    """The cost and the error of each earlier round."""
    climb: int = 1
    """How many more units of stock the last round made room for."""
    surcharge: float = 0.0
    """The most that the last round's shadow prices added to the cost rate."""
    raised: int = 0
    """How often the first set was raised to meet the constraints."""
    checkable: "LikelyStock | None" = None
    """The last earlier round that was small enough for the LP."""
    _gains_found: dict[Potential, Floats] = field(default_factory=dict)

    @classmethod
    def first(cls, system: BackorderParameters, goal: Goal, raised: int = 0) -> "LikelyStock":
        """The states below a guess at the hedging point, with the backlog that the tails suggest."""
        count = len(system.products)
        is_hopeless = likely_states(system, ROUGH) > STATE_LIMIT
        remedy = "No tolerance is loose enough." if is_hopeless else f"Raise the tolerance, up to {ROUGH}."
        require_room(WHAT, likely_states(system, _aim(goal)), count, count + 1, remedy)
        heights = zip(system.products, first_box(system, goal.tolerance)[1], strict=True)
        levels = [(height - 2) * 2**raised if product.demand_rate else 0 for product, height in heights]
        top = known = Weighted.of(tuple(np.array([z]) for z in levels), np.zeros(1), ROOM + max(levels))
        least = 0.0
        while len(known) < FIRST_STATES and least > -50:
            known, least = top, least - 1.0
            for k, (fall, _) in _falls(system).items():
                gentle = min(0.4, 3 / max(levels[k], 1))
                stocked = known.extended(k, (gentle, gentle), least)
                known = stocked.only(stocked.coordinate(k) >= 0).extended(k, (fall, fall), least)
        # No shadow price is known yet. At too low a guess, dropping demand would be the way to serve it.
        surcharge = 30 * sum(p.holding_cost * (z + 1) for p, z in zip(system.products, levels, strict=True))
        return replace(cls._on(system, goal, _joined(system, known, levels), surcharge), raised=raised)

    @classmethod
    def _on(
        cls,
        system: BackorderParameters,
        goal: Goal,
        known: Weighted,
        surcharge: float,
        so_far: str = "",
    ) -> "LikelyStock":
        count = len(system.products)
        for k in _falls(system):
            known = known.filled_up_to(k, 0, {})
        require_room(WHAT, len(known), count, count + 1, f"{so_far}Raise the tolerance.")
        neighbours = Neighbours.of(Points.of([f"x{k + 1}" for k in range(count)], known.points()))
        lower, upper = zip(*neighbours.states.box, strict=True)
        system = system.replace(truncation=Box(lower=lower, upper=upper, charge_walls=True))
        mdp = build_on(system, neighbours, edge_price(system, surcharge))
        return cls(system, mdp, goal, is_final=False, neighbours=neighbours, surcharge=surcharge)

    @property
    def status(self) -> str:
        if not self.history:
            return ""
        cost, error = self.history[-1]
        return f"round {len(self.history) + 1}, so far cost {_with_error(cost, error)}"

    @property
    def _last_error(self) -> float:
        return self.history[-1][1] if self.history else 0.0

    @property
    def _safety_factor(self) -> float:
        return SAFETY_FACTOR if self.mdp.criterion.has_gain and not self.system.constraints else 1.0

    def missed_gains(self, evaluation: FiniteEvaluation) -> Floats:
        """Products by states: the most that making one could gain per unit time, where it cannot be made."""
        if evaluation.potential not in self._gains_found:
            self._gains_found[evaluation.potential] = _missed_gains(
                self.system, self.neighbours, evaluation.priced
            )
        return self._gains_found[evaluation.potential]

    def error(self, evaluation: FiniteEvaluation) -> float:
        error = inf if ran_out(evaluation) else self._edge_error(evaluation)
        return error if error <= ROUGH * evaluation.cost else inf

    def _edge_error(self, evaluation: FiniteEvaluation) -> float:
        missed = (
            float(evaluation.occupation @ self.missed_gains(evaluation).max(axis=0)) * self.mdp.criterion.span
        )
        return self._safety_factor * (wall_error(evaluation) + missed)

    def after(self, evaluation: FiniteEvaluation) -> "LikelyStock":
        error = self._edge_error(evaluation)
        excess = error / (0.9 * _aim(self.goal) * evaluation.cost)
        if excess <= 1 and self.history:
            return self.settled(evaluation)
        so_far = f"On {self.mdp.size:,} states the cost is {_with_error(evaluation.cost, error)}. "
        if len(self.history) >= ROUNDS:
            raise ConvergenceError(
                f"The states did not settle in {ROUNDS} rounds. {so_far}Raise the tolerance."
            )
        walls = self._safety_factor * wall_error(evaluation)
        # While the policy presses for more stock, the room for it doubles from round to round.
        climb = min(2 * self.climb, ROOM // 2) if error > max(10 * walls, 0.1 * self._last_error) else 1
        known, least = self._next_states(evaluation, excess * min(3 * walls / error, 1.0), climb)
        surcharge = max(float((evaluation.priced.mdp.cost - self.mdp.cost).max()), 0.0)
        larger = self._on(self.system, self.goal, known, surcharge, so_far)
        mdp = _with_first_guess(self.system, larger.mdp, larger.neighbours, evaluation.priced)
        history = (*self.history, (evaluation.cost, error))
        checkable = self.settled(evaluation) if self._suits_lp else self.checkable
        return replace(larger, mdp=mdp, least=least, climb=climb, history=history, checkable=checkable)

    @property
    def _suits_lp(self) -> bool:
        return self.mdp.size * (len(self.system.products) - 1) ** 2 <= CHECKED_CELLS

    def for_check(self) -> "LikelyStock":
        """On many states of many products the LP would take hours, so the methods meet on an earlier set."""
        return self if self._suits_lp else self.checkable or self

    def after_infeasible(self, error: InfeasibleError) -> "LikelyStock | GrowingBox":
        return self._with_more_stock()

    def after_stall(self, error: ConvergenceError) -> "LikelyStock | GrowingBox":
        """Constraints that the set can barely meet have prices too great for floating point."""
        if not self.system.constraints:
            raise error
        return self._with_more_stock()

    def _with_more_stock(self) -> "LikelyStock | GrowingBox":
        """A constraint may need more stock. If that is not all, a box can say what is attainable."""
        system = self.system.replace(truncation=None)
        if self.history or self.raised >= RAISES:
            return GrowingBox.first(system, self.goal)
        return self.first(system, self.goal, self.raised + 1)

    def _next_states(self, evaluation: FiniteEvaluation, excess: float, climb: int) -> tuple[Weighted, float]:
        system, points = self.system, self.mdp.lattice.mesh()
        time = evaluation.occupation * self.mdp.criterion.span
        # A state's weight is what it would add to the charges if all of its demand were dropped.
        price = edge_price(system, self.surcharge)
        prices = sum(system.products[k].demand_rate * price(k, points) for k in _falls(system))
        known = present = Weighted.of(points, np.log(np.maximum(time * prices, 1e-300)), ROOM)
        level = log(wall_error(evaluation) / self.mdp.size) if self.least is None else self.least
        # Aim inside the tolerance, in equal strides. The edge grows, and so must be fainter still.
        needed = max(log(1.3 * excess), 0.3)
        least = level - 1.1 * needed / ceil(needed / STRIDE)
        for k, falls in reversed(_falls(system).items()):
            known = known.extended(k, falls, least)
        most = GROWTH * max(self.mdp.size, FIRST_STATES)
        if (known.logs > least).sum() > most:
            least = float(np.partition(known.logs, -most)[-most])
        known = known.only(known.logs > least)

        # Without room for the stock that the policy keeps ahead of a backlog, the mass could never show it.
        ahead: dict[int, int] = {}
        for k, stock in _safety_stocks(system, evaluation).items():
            known, ahead = known.filled_up_to(k, stock, ahead), ahead | {k: stock}
        roomy, missed_gains = known.keys[known.logs > least + MARGIN], self.missed_gains(evaluation)
        more = [roomy + known.stride(k) for k in _falls(system)]
        for k in _falls(system):
            wanting = present.keys[time * missed_gains[k] > np.exp(least) / 3]
            more += [wanting + step * known.stride(k) for step in range(1, climb + 1)]
        return _joined(system, known.plus(np.concatenate(more), least), hedging_point(evaluation)), least


def _aim(goal: Goal) -> float:
    return min(goal.tolerance, ROUGH)


def _with_error(cost: float, error: float) -> str:
    return f"{cost:.10g} +- {error:.1g}" if error <= ROUGH * cost else f"roughly {cost:.2g}"


def edge_price(system: BackorderParameters, surcharge: float) -> Price:
    """The price of a demand that the edge of the set drops."""
    return (
        partial(spell_price, system, surcharge=surcharge)
        if system.constraints
        else partial(wall_price, system)
    )


def _falls(system: BackorderParameters) -> dict[int, tuple[float, float]]:
    """For each product in demand, by priority: the range of the fall in log mass with one more backorder."""
    products, ratios = system.products, backlog_ratios(system, any_last=bool(system.constraints))
    events = sum(p.demand_rate for p in products) + max(p.production_rate for p in products)
    events += system.criterion.discount
    return {
        k: (-RIDGE * log(ratios[k]), max(log(events / products[k].demand_rate), -log(ratios[k])))
        for k in system.by_priority
        if products[k].demand_rate
    }


def _joined(system: BackorderParameters, known: Weighted, levels: Sequence[int]) -> Weighted:
    """With a way from the origin to the stocks `levels`, and under constraints with every stock up to them.

    A constraint can make it pay to neglect one product while the others are in full stock. It also rewards
    the first unit, which convexity does not predict, and would reward a stock whose demand is dropped.
    """
    known = known.with_way_to(levels)
    if system.constraints:
        count = len(levels)
        require_room(WHAT, prod(z + 2 for z in levels), count, count + 1, "Relax the constraints.")
        for k in _falls(system):
            known = known.with_empty(k).filled_up_to(k, max(levels[k], 1), {})
    return known


def _safety_stocks(system: BackorderParameters, evaluation: FiniteEvaluation) -> dict[int, int]:
    """By priority: each product's stock in the busiest state in which the last one's backlog is served."""
    *others, last = _falls(system)
    served = (evaluation.policy.actions == last + 1) & (evaluation.mdp.lattice.mesh()[last] < -2)
    state = evaluation.mdp.states[int(np.argmax(np.where(served, evaluation.occupation, -1.0)))]
    return {k: state[k] for k in others} if served.any() else {}


def _missed_gains(system: BackorderParameters, neighbours: Neighbours, optimum: FiniteEvaluation) -> Floats:
    values, actions = optimum.values, optimum.policy.actions
    taken = np.zeros(len(values))
    for k, product in enumerate(system.products):
        made = np.flatnonzero(actions == k + 1)
        taken[made] = product.production_rate * (values[neighbours.up[k, made]] - values[made])
    missed_gains = np.zeros(neighbours.up.shape)
    for k in _falls(system):
        # A state with no neighbour on either side drops the product's demand, and pays far more for that.
        barred = np.flatnonzero((neighbours.up[k] < 0) & (neighbours.down[k] >= 0))
        last = values[barred] - values[neighbours.down[k, barred]]
        missed_gains[k, barred] = np.maximum(taken[barred] - system.products[k].production_rate * last, 0.0)
    return missed_gains


def _with_first_guess(
    system: BackorderParameters, mdp: FiniteMDP, neighbours: Neighbours, old: FiniteEvaluation
) -> FiniteMDP:
    """Each new state takes after an old one, and its value rises with its backlog."""
    sources = old.mdp.lattice.locate(mdp.lattice.mesh())
    new = np.flatnonzero(sources < 0)
    _pass_on(sources, [*(neighbours.up[k] for k in reversed(system.by_priority)), *neighbours.down])
    sources[sources < 0] = old.mdp.start
    values, actions = old.values[sources], old.policy.actions[sources]
    here, there = mdp.lattice.at(new), old.mdp.lattice.at(sources[new])
    values[new] += backlog_values(system, here) - backlog_values(system, there)
    barred = (actions > 0) & (neighbours.up[actions - 1, np.arange(mdp.size)] < 0)
    assert mdp.hints.actions is not None
    actions = np.where(barred, mdp.hints.actions, actions)
    busiest = int(mdp.lattice.nearest(old.mdp.lattice.at(np.argmax(old.occupation, keepdims=True)))[0])
    return replace(mdp, hints=replace(mdp.hints, reference=busiest, actions=actions, values=values))


def _pass_on(sources: Ints, ways: list[Ints]) -> None:
    """Give each state without a source that of a neighbour, by the first of `ways` that leads to one."""
    unknown = np.flatnonzero(sources < 0)
    for way in [*ways, *ways]:
        # Pointer doubling: each pass looks twice as far along the way.
        ahead = np.where(sources < 0, way, np.arange(len(way), dtype=way.dtype))
        going = unknown[ahead[unknown] >= 0]
        while len(going := going[sources[ahead[going]] < 0]):
            ahead[going] = ahead[ahead[going]]
            going = going[ahead[going] >= 0]
        sources[unknown] = np.where(ahead[unknown] >= 0, sources[ahead[unknown]], -1)
        if not len(unknown := unknown[sources[unknown] < 0]):
            return
