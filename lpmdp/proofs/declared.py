"""Find the vectors that let the verifier bound the optimum of a declared model without truncation."""

from collections.abc import Callable, Iterable
from fractions import Fraction
from math import ceil, inf
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from lpmdp import progress
from lpmdp.bounds.verdicts import WholeModel
from lpmdp.dp.policy_iteration import policy_iteration
from lpmdp.errors import ConvergenceError
from lpmdp.mdp.criteria import AVERAGE, Discounted
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.mdp.states import Grid
from lpmdp.proofs.parts import Part, rounded_part
from lpmdp.verifier.common import State, Unproved
from lpmdp.verifier.declared import Values, Whole, after, lower_bound, read_lyapunov, upper_bound
from lpmdp.verifier.polynomials import least, value_at

# These decide how narrow the bounds are, and how long it takes to find them. Any box gives valid ones.
CLOSE = 1e-6
"""A box grows until its bound is within this share of the estimated optimum."""
RARE = 1e-9
"""The first box leaves out this share of the optimal policy's time on each side."""
GROWTH, MOST_PAIRS = 1.35, 1_500_000
"""The factor by which a box widens, and its most pairs, which the verifier checks in about a minute."""
MOST_BOXES = 12
"""The last is 27 times as wide as the first. A bound that is not close by then does not converge."""
TOLERANCE, UNRESOLVED = 1e-9, 10**25
"""Of the solves; and the size of h beyond which its two floats no longer hold its differences."""

Pair = tuple[int, float, list[tuple[int, float]]]
"""A state's number, a cost rate, and the number and rate of each target."""


def system_part(model: WholeModel, solved: FiniteEvaluation, notes: list[str]) -> Part | None:
    """The certificate's `system`. `notes` gets the cause of whatever is missing."""
    whole, lyapunov = model.cells, model.lyapunov
    finders: dict[str, Any] = {"below": (_below, lower_bound)}
    if lyapunov:
        finders["above"] = (lambda box, busiest: _above(box, busiest, lyapunov), upper_bound)
    else:
        notes.append("No policy's cost is proved finite: no Lyapunov function of degree up to 4 was found.")
    parts = {key: part for key, own in finders.items() if (part := _narrowest(whole, solved, notes, *own))}
    return {"declaration": model.declaration, "domain": stated_domain(model), **parts} if parts else None


def stated_domain(model: WholeModel) -> list[list[Any]]:
    return [[None if abs(end) == inf else end for end in ends] for ends in zip(*model.domain, strict=True)]


def lower_part(priced: Whole, solved: FiniteEvaluation, refund: Fraction, notes: list[str]) -> Part | None:
    """Under side constraints. The priced model's bound, less `refund`, is to be near the cost of `solved`."""
    return _narrowest(priced, solved, notes, _below, lambda whole, part: lower_bound(whole, part) - refund)


def _narrowest(
    whole: Whole,
    solved: FiniteEvaluation,
    notes: list[str],
    find: Callable[[Values, State], Part],
    bound: Callable[[Whole, Part], Fraction],
) -> Part | None:
    """The part on the least box that gives a close bound, or else the closest."""
    busiest = tuple(x.item() for x in solved.mdp.lattice.at(np.argmax(solved.occupation, keepdims=True)))
    best, nearest, cause = None, inf, "its states are too many"
    for box in _boxes(whole, solved):
        progress.checkpoint(f"bounding the system on {box.size:,} states")
        try:
            part = find(box, busiest)
            distance = abs(float(bound(whole, part)) - solved.cost)
        except (Unproved, ConvergenceError) as error:
            cause = str(error).rstrip(".")
        else:
            if distance < nearest:
                best, nearest = part, distance
            if distance <= CLOSE * abs(solved.cost) + 1e-12:
                break
    if best is None:
        notes.append(f"One end of the system's bounds is not proved: {cause}.")
    return best


def _boxes(whole: Whole, solved: FiniteEvaluation) -> Iterable[Values]:
    ends = []
    for k, (x, start) in enumerate(zip(solved.mdp.lattice.mesh(), whole.declaration.start, strict=True)):
        low, high = np.quantile(x, [RARE, 1 - RARE], weights=solved.occupation.clip(0), method="inverted_cdf")
        ends.append(whole.domain[k] if k in whole.bounded else (min(int(low), start), max(int(high), start)))
    options, margin = max(len(cell.options) for cell in whole.cells), 0.0
    for _ in range(MOST_BOXES):
        spare = [1 + ceil(margin * (high - low + 4)) for low, high in ends]
        lows = [
            max(low - more, own[0]) for (low, _), more, own in zip(ends, spare, whole.domain, strict=True)
        ]
        highs = [
            min(high + more, own[1]) for (_, high), more, own in zip(ends, spare, whole.domain, strict=True)
        ]
        if np.prod(np.subtract(highs, lows) + 1.0) * options > MOST_PAIRS:
            return
        yield Values(whole, lows, highs)
        if len(whole.bounded) == len(ends):
            return
        margin = GROWTH * (1 + margin) - 1


def _floats(polynomial: dict[Any, Any]) -> dict[Any, float]:
    return {monomial: float(x) for monomial, x in polynomial.items()}


def _below(box: Values, busiest: State) -> Part:
    """h is optimal where a state at a wall may act as any state beyond it could."""
    pairs: list[Pair] = []
    for cell, steps in zip(box.whole.cells, box.whole.steps, strict=True):
        options = [(_floats(cost), [_floats(rate) for rate, _ in moves]) for cost, moves in cell.options]
        for region, state in box.regions(cell, steps):
            is_point = all(first == last for first, last in region)
            for (cost, rates), own in zip(options, steps, strict=True):
                moves = [
                    (box.index(after(state, s)), value_at(rate, state))
                    for rate, s in zip(rates, own, strict=True)
                ]
                pairs.append(
                    (box.index(state), value_at(cost, state) if is_point else least(cost, region), moves)
                )
    if min(cost for _, cost, _ in pairs) == -inf:
        raise Unproved("the costs fall without limit beyond every box that was tried")
    part = {key: value for key, value in _solved(box, pairs).items() if key != "policy"}
    # Where the relaxation can stay far out at its least cost, h is too large to round, and 0 does as well.
    if max(map(abs, part["values"])) > UNRESOLVED * part["scale"]:
        part["values"] = [0] * box.size
    return part


def _above(box: Values, busiest: State, lyapunov: Part) -> Part:
    """h is optimal where a move that leaves the box pays V at its target, and goes to the busiest state."""
    whole, exact, reference = box.whole, read_lyapunov(lyapunov), box.index(busiest)
    rough = {mode: _floats(own) for mode, own in exact.items()}

    def outside(state: Any) -> float:
        return float(value_at(rough[whole.mode(state)], state))

    pairs: list[Pair] = []
    leaving, inside = [], np.zeros(box.size)
    for cell, steps in zip(whole.cells, whole.steps, strict=True):
        options = [(_floats(cost), [_floats(rate) for rate, _ in moves]) for cost, moves in cell.options]
        for state in box.inside(cell):
            inside[box.index(state)] = outside(state)
            for (cost, rates), own in zip(options, steps, strict=True):
                moves = [
                    (after(state, step), value_at(rate, state)) for rate, step in zip(rates, own, strict=True)
                ]
                exits = [(outside(target), rate) for target, rate in moves if not box.holds(target)]
                inner = [
                    (box.index(target) if box.holds(target) else reference, rate) for target, rate in moves
                ]
                pairs.append(
                    (box.index(state), value_at(cost, state) + sum(v * rate for v, rate in exits), inner)
                )
                leaving.append(sum(rate for _, rate in exits))
    # V may be raised by any constant, and must be raised to lie above h. That in turn lifts h near the walls.
    lift = -inside.min()
    for _ in range(4):
        priced = [
            (state, cost + lift * rate, moves)
            for (state, cost, moves), rate in zip(pairs, leaving, strict=True)
        ]
        part = _solved(box, priced)
        h = np.array(part["values"], dtype=object) - part["values"][reference]
        if (excess := float((h / part["scale"] - inside).max()) - lift) < 0:
            break
        lift += 2 * excess + 1e-6 * (abs(lift) + 1)
    terms = [
        [list(mode), [[list(m), str(x)] for m, x in (own | {(): own.get((), 0) + Fraction(lift)}).items()]]
        for mode, own in exact.items()
    ]
    return part | {"values": h.tolist(), "lyapunov": terms, "mixtures": lyapunov["mixtures"]}


def _solved(box: Values, pairs: list[Pair]) -> Part:
    """A state's actions are numbered in the order of its pairs."""
    pairs, whole = sorted(pairs, key=lambda pair: pair[0]), box.whole
    owners = np.array([state for state, _, _ in pairs])
    offsets = np.searchsorted(owners, np.arange(box.size + 1)).astype(np.int32)
    entries = [(k, j, x) for k, (state, _, moves) in enumerate(pairs) for j, x in moves if j != state and x]
    rows, targets, rates = np.array(entries, dtype=float).reshape(-1, 3).T
    actions = (np.arange(len(pairs)) - offsets[owners]).astype(np.int32)
    mdp = FiniteMDP(
        Grid.over(whole.declaration.names, list(zip(box.low, box.high, strict=True))),
        tuple(range(actions.max() + 1)),
        offsets,
        actions,
        csr_array((rates, (rows.astype(np.int32), targets.astype(np.int32))), (len(pairs), box.size)),
        np.array([cost for _, cost, _ in pairs], dtype=float),
        start=box.index(whole.declaration.start),
        criterion=Discounted(float(whole.discount)) if whole.discount else AVERAGE,
    )
    return {"lower": box.low, "upper": box.high, **rounded_part(policy_iteration(mdp, TOLERANCE))}
