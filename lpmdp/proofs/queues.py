"""Find the vectors that let the verifier bound a queue: on its box, and without truncation.

Every MDP here comes from the system's own builder. The verifier's reading of the instance tells which levels
are bounded, and what a state costs exactly.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from math import ceil
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from lpmdp import verifier
from lpmdp.base.statements import LevelBox, QueueStatement
from lpmdp.dp.evaluation import evaluate
from lpmdp.dp.policy_iteration import policy_iteration
from lpmdp.errors import InputError, SolveError
from lpmdp.mdp.bellman import Potential, scores
from lpmdp.mdp.model import FiniteMDP, row_entries
from lpmdp.mdp.policy import from_codes
from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.mdp.states import Ints
from lpmdp.proofs.lyapunov import WorkloadExponentials
from lpmdp.proofs.parts import TOLERANCE, Part, as_read, exact_part, rounded_part
from lpmdp.proofs.rounding import WIDE
from lpmdp.solving.refine import carry_over
from lpmdp.truncation.base import DEFAULT_TOLERANCE
from lpmdp.verifier.queues import read_queue, system_upper_bound
from lpmdp.verifier.tables import Menus, Pair

STATES, DEEPENED_STATES = 1_000_000, 300_000
DECADES = 13.5
"""An automatic box reaches to where the workload's tail has fallen by this many powers of ten."""


def queue_body(statement: QueueStatement, solved: FiniteEvaluation | None, notes: list[str]) -> Part:
    """A certificate's instance and parts. `solved` is the system's optimum, if it is known, to start from."""
    axes, _, _, discount = read_queue(as_read(statement.instance(statement.box)))
    queue = QueueProof(statement, WorkloadExponentials(axes, float(discount)))
    box, relaxed_box = queue.boxes()
    notes += statement.notes

    # The box's own optimum plays the walls. The policy for the upper bound comes from one that charges them.
    charged = _optimum(statement.mdp(box, charge_walls=True), solved, DEFAULT_TOLERANCE)
    optimum = queue.deepened(statement.mdp, box, charged)
    finite = exact_part(optimum, lambda: (queue.menus(optimum.mdp), discount), notes) or rounded_part(optimum)
    finite.pop("gains", None)
    instance = statement.instance(queue.box_of(optimum.mdp))
    body = {"instance": instance, "finite": queue.listed(optimum.mdp, finite)}

    with suppress(verifier.Unproved, verifier.Malformed, SolveError):
        if above := queue.upper_part(box, charged.policy.actions):
            system_upper_bound(as_read(instance), above)
            return body | {"below": queue.lower_part(relaxed_box, charged), "above": above}
    notes.append(
        "There are no bounds for the untruncated system: no Lyapunov function covers the policy at this "
        "box's walls. The box must let every product be made, and be at most 20,000 deep."
    )
    return body


def _optimum(mdp: FiniteMDP, guess: FiniteEvaluation | None, tolerance: float) -> FiniteEvaluation:
    return policy_iteration(mdp, tolerance, *carry_over(guess, mdp))


@dataclass(frozen=True)
class QueueProof:
    statement: QueueStatement
    workload: WorkloadExponentials
    priced: Callable[[FiniteMDP], FiniteMDP] | None = None
    """Adds the prices of side constraints to the costs that the lower bound is for."""

    def boxes(self) -> tuple[LevelBox, LevelBox]:
        """For the finite MDP, and for the system's lower bound."""
        boxes = own, _ = self.statement.box, self.statement.box
        if not self.statement.is_given:
            decades, depths = DECADES, self.workload.depths
            while replace(own, low=tuple(-d for d in depths(decades))).size > STATES / 3 and decades > 2:
                decades -= 0.5
            boxes = self.statement.deep_boxes(lambda share: depths(share * decades))
        if max(box.size for box in boxes) > STATES:
            raise InputError(
                f"A certificate's box holds at most {STATES:,} states. Give a smaller truncation."
            )
        return boxes

    def levels(self, mdp: FiniteMDP) -> Ints:
        """Levels by states."""
        signed = zip(self.statement.signs, mdp.grid.mesh(), strict=True)
        return np.array([sign * mdp.grid.flat(x) for sign, x in signed])

    def box_of(self, mdp: FiniteMDP) -> LevelBox:
        levels = self.levels(mdp)
        return LevelBox(tuple(levels.min(axis=1).tolist()), tuple(levels.max(axis=1).tolist()))

    def listed(self, mdp: FiniteMDP, part: Part) -> Part:
        """A part with its box, and with its states in the verifier's order."""
        box, order = self.box_of(mdp), np.lexsort(self.levels(mdp)[::-1]).tolist()
        vectors = {key: [part[key][state] for state in order] for key in ("policy", "values") if key in part}
        return {"lower": list(box.low), "upper": list(box.high)} | part | vectors

    def menus(self, mdp: FiniteMDP) -> Menus:
        """The MDP in fractions. Its rates are parameters as they were written, but its costs are rounded."""
        menus = []
        for state, levels in enumerate(self.levels(mdp).T.tolist()):
            costs = (axis.cost(level) for axis, level in zip(self.workload.axes, levels, strict=True))
            cost, menu = sum(costs, Fraction(0)), []
            for pair in range(mdp.offsets[state], mdp.offsets[state + 1]):
                moves = {target: as_read(rate) for target, rate in row_entries(mdp.rates, pair)}
                menu.append(Pair(int(mdp.actions[pair]), cost, moves))
            menus.append(menu)
        return menus

    def with_layer(self, box: LevelBox, above: bool) -> FiniteMDP:
        """The MDP on the box and one more layer below it, and perhaps above, where the system goes on."""
        ends = list(zip(self.workload.axes, box.low, box.high, strict=True))
        low = tuple(low - (axis.floor is None) for axis, low, _ in ends)
        high = tuple(high + (above and axis.ceiling is None) for axis, _, high in ends)
        return self.statement.mdp(LevelBox(low, high))

    def relaxed(self, box: LevelBox) -> FiniteMDP:
        """The box, where a state may also act as any state of the outer layer that is clamped to it.

        These are the pairs that the verifier scores, so the optimal values give its best lower bound.
        """
        inner, outer = self.statement.mdp(box), self.with_layer(box, above=True)
        outer = self.priced(outer) if self.priced else outer
        clamped = inner.grid.nearest(outer.grid.mesh())
        owners = clamped[outer.owners]
        # `pairs_of` takes a state's last pair with a code, so the state's own pairs come last.
        order = np.lexsort((inner.grid.locate(outer.grid.mesh())[outer.owners] >= 0, owners))
        owners, rows = owners[order], outer.matrix[order]
        targets = clamped[rows.indices].astype(np.int32)
        moves = rows.data * (targets != np.repeat(owners, np.diff(rows.indptr)))
        rates = csr_array((moves, targets, rows.indptr), shape=(len(order), inner.size))
        rates.eliminate_zeros()
        offsets = np.searchsorted(owners, np.arange(inner.size + 1)).astype(np.int32)
        pairs = {"actions": outer.actions[order], "transitions": rates, "cost": outer.cost[order]}
        return replace(inner, offsets=offsets, measures={}, components=(), walls=(), **pairs)

    def deepened(
        self, build: Callable[[LevelBox], FiniteMDP], box: LevelBox, charged: FiniteEvaluation
    ) -> FiniteEvaluation:
        """The optimum on this box or, if that is well below the `charged` one, on a deeper box.

        Demand at a wall is dropped free of charge, so if waiting is cheap the best policy is to stay there.
        That stops paying once the wall's own cost rate is above the system's. A user's box is left as it is.
        """
        optimum, target = _optimum(build(box), charged, TOLERANCE), charged.cost * (1 - WIDE)
        if self.statement.is_given or optimum.cost >= target:
            return optimum
        rate = 1.01 * target / optimum.mdp.criterion.span
        low = tuple(
            min(bottom, -ceil(rate / float(axis.below))) if bottom and axis.below else bottom
            for axis, bottom in zip(self.workload.axes, box.low, strict=True)
        )
        deeper = replace(box, low=low)
        if not box.size < deeper.size <= DEEPENED_STATES:
            return optimum
        return _optimum(build(deeper), charged, TOLERANCE)

    def lower_part(self, box: LevelBox, charged: FiniteEvaluation) -> Part:
        relaxed = self.deepened(self.relaxed, box, charged)
        return self.listed(
            relaxed.mdp, {key: x for key, x in rounded_part(relaxed).items() if key != "policy"}
        )

    def upper_part(self, box: LevelBox, actions: Ints) -> dict[str, Any] | None:
        """The values of a policy that works hard near the walls, and the Lyapunov term that covers them."""
        mdp, unbounded = self.statement.mdp(box), self.workload.unbounded
        levels, reducing = self.levels(mdp), np.append(False, unbounded)
        for k in np.flatnonzero(unbounded):
            deep = (levels[k] <= 2 * box.low[k] // 3) & (levels[k] < box.high[k])
            actions = np.where(deep & ~reducing[actions], k + 1, actions)
        evaluation = evaluate(from_codes(mdp, actions))

        # The first layer outside the box, under the same policy and the clamped values.
        outer = self.with_layer(box, above=False)
        clamped, levels = mdp.grid.nearest(outer.grid.mesh()), self.levels(outer)
        h = Potential(evaluation.potential.high[clamped], evaluation.potential.low[clamped])
        excess = scores(outer, h)[0][outer.pairs_of(actions[clamped])] - evaluation.gain.max()
        outside = levels < np.array(box.low)[:, None]
        lyapunov = self.workload.covering(levels, actions[clamped], outside, excess)
        return lyapunov and self.listed(mdp, rounded_part(evaluation)) | lyapunov
