"""Find the vectors that let the verifier bound a queue: on its box, and without truncation.

Nothing here has to be trusted. Poor vectors give wide bounds, never wrong ones. As in the verifier, a level
is what production raises, so waiting orders are a negative level.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import product
from math import ceil, log, prod
from typing import Any

import numpy as np

from lpmdp.dp.evaluation import evaluate
from lpmdp.dp.policy_iteration import policy_iteration
from lpmdp.mdp.bellman import Potential, scores
from lpmdp.mdp.criteria import AVERAGE, Discounted
from lpmdp.mdp.lattice import Action, Move, assemble
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.policy import Policy, from_codes
from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.mdp.states import Floats, Grid, Ints
from lpmdp.proofs.exact import Choice
from lpmdp.verifier import Axis

TOLERANCE = 1e-10
DEEPENED_STATES = 300_000


@dataclass(frozen=True)
class Queue:
    axes: Sequence[Axis]
    start: tuple[int, ...]
    may_idle: bool
    discount: float

    def cost(self, levels: Sequence[Any], kind: Any = float) -> Any:
        return sum(
            kind(a.above) * x * (x > 0) - kind(a.below) * x * (x < 0) + kind(a.at_zero) * (x == 0)
            for a, x in zip(self.axes, levels, strict=True)
        )

    def mdp(self, low: Sequence[int], high: Sequence[int], relaxed: bool = False) -> FiniteMDP:
        """The queue on a box. A relaxed one may also act as a state beyond its walls does under clamping."""
        grid = Grid(("level",) * len(low), tuple(np.arange(a, b + 1) for a, b in zip(low, high, strict=True)))
        x, count, everywhere = (
            [grid.flat(level) for level in grid.mesh()],
            len(low),
            np.ones(len(grid), dtype=bool),
        )
        full = np.all([x[k] == high[k] for k in range(count)], axis=0)
        beyond = (
            np.any([(x[k] == low[k]) & (a.floor is None) for k, a in enumerate(self.axes)], axis=0) & relaxed
        )
        actions = []
        # Above the top, a demand changes nothing. `ignored` marks the axes on which the state is that high.
        for ignored in product(
            *((False, True) if relaxed and a.ceiling is None else (False,) for a in self.axes)
        ):
            there = np.all([(x[k] == high[k]) | (not ignored[k]) for k in range(count)], axis=0)
            demands = [
                Move(-grid.stride(k), float(a.demand), x[k] > low[k])
                for k, a in enumerate(self.axes)
                if a.demand and not ignored[k]
            ]
            actions.append(Action(there & (self.may_idle | full | beyond), demands))
            for k, axis in enumerate(self.axes):
                making = Move(grid.stride(k), float(axis.production), everywhere)
                actions.append(Action(there & (x[k] < high[k]), [*demands, making]))
        offsets, codes, rates = assemble(actions)
        cost = np.repeat(self.cost(x), np.diff(offsets))
        return FiniteMDP(
            grid,
            tuple(range(len(actions))),
            offsets,
            codes,
            rates,
            cost,
            start=grid.index(self.start),
            criterion=Discounted(self.discount) if self.discount else AVERAGE,
        )

    def menus(self, mdp: FiniteMDP) -> list[list[Choice]]:
        """The same MDP with exact rates and costs."""
        menus = []
        for index, state in enumerate(mdp.grid):
            lowest = mdp.grid[0]
            demands = {
                index - mdp.grid.stride(k): a.demand
                for k, a in enumerate(self.axes)
                if a.demand and state[k] > lowest[k]
            }
            making = [{}, *({index + mdp.grid.stride(k): a.production} for k, a in enumerate(self.axes))]
            codes = mdp.actions[mdp.offsets[index] : mdp.offsets[index + 1]].tolist()
            menus.append([Choice(code, self.cost(state, Fraction), demands | making[code]) for code in codes])
        return menus

    def bases(self, theta: float) -> Floats:
        """The z at which working on any unbounded level shrinks V at the same rate, theta."""
        return np.array(
            [
                1.0 if a.floor is not None else float(a.production) / (float(a.production) - theta)
                for a in self.axes
            ]
        )

    def drifts(self, bases: Floats) -> Floats:
        """(Q V - alpha V) / V under each action."""
        demand, production = (
            np.array([float(getattr(a, key)) for a in self.axes]) for key in ("demand", "production")
        )
        return demand @ (bases - 1) - self.discount + np.append(0.0, production * (1 / bases - 1))

    def critical_theta(self) -> float:
        """The greatest theta at which V still falls: the decay rate of the workload."""
        open_axes = [k for k, a in enumerate(self.axes) if a.floor is None]
        low, high = 0.0, 0.95 * min((float(self.axes[k].production) for k in open_axes), default=1.0)
        for _ in range(50 if open_axes else 0):
            middle = (low + high) / 2
            low, high = (
                (middle, high) if self.drifts(self.bases(middle))[1 + open_axes[0]] < 0 else (low, middle)
            )
        return low

    def depths(self, decades: float) -> list[int]:
        """How far below zero each level must reach for the workload's tail to fall by this many decades."""
        return [ceil(decades * log(10) / log(z)) if z > 1 else 0 for z in self.bases(self.critical_theta())]


def vectors(evaluation: FiniteEvaluation, policy: bool = True) -> dict[str, Any]:
    """A part of a certificate. Values are rounded far below what floats resolve."""
    mdp, h = evaluation.mdp, evaluation.potential
    rate = float(mdp.outflow.max()) + mdp.criterion.discount or 1.0
    size = max(abs(evaluation.cost) / mdp.criterion.span, 1e-6 * np.abs(mdp.cost).max()) or 1.0
    scale = 2 ** max(0, ceil(44 + log(rate / size, 2)))
    values = [
        round(a * scale) + round(b * scale) for a, b in zip(h.high.tolist(), h.low.tolist(), strict=True)
    ]
    return ({"policy": evaluation.policy.actions.tolist()} if policy else {}) | {
        "scale": scale,
        "values": values,
    }


def box_of(mdp: FiniteMDP) -> dict[str, list[int]]:
    return {"lower": list(mdp.grid[0]), "upper": list(mdp.grid[mdp.size - 1])}


def deepened(
    queue: Queue, low: Sequence[int], high: Sequence[int], guess: Policy, target: float, relaxed: bool = False
) -> FiniteEvaluation:
    """The optimum of this box or, if that is below `target`, of a deeper one, sought from `guess`.

    Demand at a wall is dropped free of charge, so if waiting is cheap a box's best policy is to stay there.
    That stops paying once the wall's own cost rate is above the target's.
    """
    optimum = policy_iteration(queue.mdp(low, high, relaxed), TOLERANCE)
    rate = 1.01 * target * (queue.discount or 1.0)
    deeper = [
        min(bottom, -ceil(rate / float(axis.below))) if bottom and axis.below else bottom
        for axis, bottom in zip(queue.axes, low, strict=True)
    ]
    if optimum.cost >= target or not size_of(low, high) < size_of(deeper, high) <= DEEPENED_STATES:
        return optimum
    mdp = queue.mdp(deeper, high, relaxed)
    pairs = mdp.pairs_of(guess.actions[guess.mdp.grid.nearest(mdp.grid.mesh())])
    return policy_iteration(mdp, TOLERANCE, np.where(pairs >= 0, pairs, mdp.offsets[:-1]))


def lower_witness(relaxed: FiniteEvaluation) -> dict[str, Any]:
    """The optimal values of a relaxed box make the verifier's least score as great as it can be."""
    return box_of(relaxed.mdp) | vectors(relaxed, policy=False)


def upper_witness(queue: Queue, mdp: FiniteMDP, actions: Ints) -> dict[str, Any] | None:
    """The values of a policy that works hard near the walls, and the least Lyapunov term that covers them."""
    grid, count = mdp.grid, len(queue.axes)
    x, low = np.array([grid.flat(level) for level in grid.mesh()]), np.array(grid[0])
    unbounded = np.array([axis.floor is None for axis in queue.axes])
    reducing = np.append(False, unbounded)
    for k in np.flatnonzero(unbounded):
        deep = (x[k] <= 2 * low[k] // 3) & (x[k] < grid.axes[k][-1])
        actions = np.where(deep & ~reducing[actions], k + 1, actions)
    evaluation = evaluate(from_codes(mdp, actions))
    g = float(evaluation.gain.max())

    # The first layer outside the box, under the same policy and the clamped values.
    outer = replace(queue, may_idle=True).mdp(low - unbounded, grid[mdp.size - 1])
    nearest = grid.nearest(outer.grid.mesh())
    y, codes = np.array([outer.grid.flat(level) for level in outer.grid.mesh()]), actions[nearest]
    h = Potential(evaluation.potential.high[nearest], evaluation.potential.low[nearest])
    excess, outside = scores(outer, h)[0][outer.pairs_of(codes)] - g, y < low[:, None]
    slopes = np.array([float(axis.below) for axis in queue.axes])

    candidates, theta, layer = [], queue.critical_theta(), outside.any(axis=0)
    for share in 1 - np.geomspace(0.002, 0.98, 40):
        bases = np.round(queue.bases(share * theta), 6)
        drift, height = queue.drifts(bases)[codes], -np.log(bases) @ y
        if (drift[layer] >= 0).any() or (bases[unbounded] <= 1).any():
            continue
        steepness = np.where(
            outside[unbounded], (slopes[unbounded] / (bases[unbounded] - 1))[:, None], 0
        ).max(axis=0, initial=0)
        needed = np.log(np.maximum(excess, steepness)[layer] / -drift[layer]) - height[layer]
        weight = max(float(needed.max(initial=-np.inf)), -2000.0) + 0.01
        rises = drift > 0
        loss = (np.log(drift[rises] + count * queue.discount) + height[rises]).max(initial=0.0)
        candidates.append((weight + loss, weight, bases.tolist()))
    if not candidates:
        return None
    _, weight, best = min(candidates)
    power = int(weight // log(10))
    lyapunov = {"bases": [str(z) for z in best], "weight": f"{np.exp(weight - power * log(10)):.4f}e{power}"}
    return box_of(mdp) | vectors(evaluation) | lyapunov


def size_of(low: Sequence[int], high: Sequence[int]) -> int:
    return prod(b - a + 1 for a, b in zip(low, high, strict=True))
