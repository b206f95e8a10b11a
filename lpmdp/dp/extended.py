"""Policy iteration in many digits, for a long, narrow model under average cost on which floats fail.

They fail if the process has two regimes and all but never passes between them, or a cost that is enormous and
rare. The differences of h are then so large that rounding swamps the scores. Here the states are eliminated
one at a time, as in `factors.times_until_killed`, with as many digits as the scores need.
"""

from decimal import Context, Decimal, localcontext

import numpy as np

from lpmdp import progress
from lpmdp.errors import ConvergenceError
from lpmdp.mdp.bellman import Potential
from lpmdp.mdp.model import FiniteMDP, row_entries
from lpmdp.mdp.policy import Policy, least
from lpmdp.mdp.solution import FiniteEvaluation, FiniteSolution, checked
from lpmdp.mdp.states import Floats, Ints

SPARE_DIGITS, MOST_DIGITS = 40, 6000
"""The digits beyond those of h's whole part, and the most in all, where a state takes a millisecond."""
MOST_WORK, ITERATIONS = 200_000, 50
"""Of the states times the squared bandwidth, and of improvements. Both only limit the time."""
LARGEST = Decimal("1e150")
"""A relative value is reported as at most this, so that floats can still square it."""


def fits(mdp: FiniteMDP) -> bool:
    if not mdp.criterion.has_gain or mdp.size > MOST_WORK:
        return False
    band = np.abs(mdp.rates.indices - mdp.owners.repeat(np.diff(mdp.rates.indptr))).max(initial=1)
    return mdp.size * int(band) ** 2 <= MOST_WORK


def extended_evaluation(policy: Policy, cost: Floats) -> FiniteEvaluation:
    return _evaluated(policy, cost)[0]


def extended_iteration(mdp: FiniteMDP, tolerance: float, pairs: Ints) -> FiniteSolution:
    moves = [[(j, Decimal(x)) for j, x in row_entries(mdp.rates, pair)] for pair in range(len(mdp.cost))]
    terms = list(zip(mdp.owners.tolist(), map(Decimal, mdp.cost.tolist()), moves, strict=True))
    for iteration in range(1, ITERATIONS + 1):
        policy = Policy(mdp, pairs)
        evaluation, h, digits = _evaluated(policy, mdp.cost[pairs])
        with localcontext(Context(digits)):
            scores = np.array([float(c + sum(x * (h[j] - h[s]) for j, x in own)) for s, c, own in terms])
        scores = scores.clip(-1e300, 1e300)
        best = least(mdp, scores)
        if not (better := scores[best] < scores[pairs] - tolerance / 4 * abs(evaluation.cost)).any():
            bounds = np.nextafter([scores.min(), scores[pairs].max()], [-np.inf, np.inf]).tolist()
            return checked(evaluation, (bounds[0], bounds[1]), tolerance, "pi", iterations=iteration)
        pairs = np.where(better, best, pairs)
    raise ConvergenceError("Policy iteration was still changing actions. Raise the tolerance.")


def _evaluated(policy: Policy, cost: Floats) -> tuple[FiniteEvaluation, list[Decimal], int]:
    """With h and the digits that it has."""
    if policy.classes.max() > 0:
        raise ConvergenceError(
            "The policy has several recurrent classes, and floats cannot solve its equations."
        )
    progress.checkpoint(f"evaluating {len(cost):,} states in many digits")
    with localcontext(Context(SPARE_DIGITS)):
        anchor = int(np.argmax(_solved(policy, cost, int(np.argmax(policy.classes)))[0]))
        size = max(map(abs, _solved(policy, np.abs(cost) + 1, anchor, centred=False)[2])) + 1
    if (digits := size.adjusted() + SPARE_DIGITS) > MOST_DIGITS:
        raise ConvergenceError(
            f"Some states are left so rarely that their values have {size.adjusted():,} digits."
        )
    with localcontext(Context(digits)):
        shares, gain, h = _solved(policy, cost, anchor)
        kept = [min(max(value, -LARGEST), LARGEST) for value in h]
        high = np.array(kept, dtype=float)
        low = np.array(
            [value - Decimal(x) for value, x in zip(kept, high.tolist(), strict=True)], dtype=float
        )
    return FiniteEvaluation(policy, np.full(len(cost), float(gain)), Potential(high, low), shares), h, digits


def _solved(
    policy: Policy, cost: Floats, anchor: int, centred: bool = True
) -> tuple[Floats, Decimal, list[Decimal]]:
    """The shares of time, the gain, and the cost until the anchor. If `centred`, that is h."""
    size, entries = len(cost), policy.rates.tocoo()
    leaving: list[dict[int, Decimal]] = [{} for _ in range(size)]
    entering: list[set[int]] = [set() for _ in range(size)]
    for source, target, rate in zip(
        entries.row.tolist(), entries.col.tolist(), entries.data.tolist(), strict=True
    ):
        leaving[source][target] = Decimal(rate)
        entering[target].add(source)
    # What is paid, and the time that passes, per unit of time in a state that is still there.
    paid, time = [Decimal(x) for x in cost.tolist()], [Decimal(1)] * size
    order, steps = [*range(anchor), *range(size - 1, anchor, -1)], []
    for state in order:
        total = sum(leaving[state].values())
        sources = {source: leaving[source].pop(state) / total for source in entering[state]}
        for target in leaving[state]:
            entering[target] |= sources.keys() - {target}
            entering[target].discard(state)
        for source, share in sources.items():
            paid[source], time[source] = (
                paid[source] + share * paid[state],
                time[source] + share * time[state],
            )
            for target, rate in leaving[state].items():
                if target != source:
                    leaving[source][target] = leaving[source].get(target, 0) + share * rate
        steps.append((state, total, sources))
    gain, values, shares = paid[anchor] / time[anchor], [Decimal(0)] * size, [1 / time[anchor]] * size
    for state, total, sources in reversed(steps):
        later = sum(rate * values[target] for target, rate in leaving[state].items())
        values[state] = (paid[state] - centred * gain * time[state] + later) / total
        shares[state] = sum((shares[source] * share for source, share in sources.items()), Decimal(0))
    return np.array(shares, dtype=float), gain, values
