"""Tune a priority list: start from the myopic rules, then move, add and remove lines while that pays.

Every trial in a round replays the same demands and jobs. Each round takes a longer sample, and is stricter
about the targets. Effort is counted in replayed demands and not in seconds, so a seed fixes the result.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from lpmdp import progress
from lpmdp.rules.index import PriorityList
from lpmdp.systems.backorder.parameters import BackorderParameters
from lpmdp.systems.backorder.replay import Replay
from lpmdp.systems.backorder.rules import myopic_rule

Order = tuple[int, ...]

STRETCHES = (1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 9.0)
"""The multiples of the sojourn time that the starting rules look ahead."""
ROUNDS: Sequence[tuple[int, float, int]]
ROUNDS = ((100_000, 1.5, 1500), (200_000, 3.0, 800), (400_000, 10.0, 600), (1_000_000, 30.0, 200))
"""For up to 12 products: the demands in the sample, the strictness, and the most trials."""
MYOPIC_DEMANDS, FINAL_DEMANDS = 400_000, 20_000_000
MARGIN = 0.02
"""The share of the shortages that a target allows which is held back, so that a fresh run meets it too."""
STARTS, ROUGH_EFFORT = 6, 0.05
"""With targets, the best of so many rough searches takes the place of the first rounds."""
JUMPS = (1, 2, 4, 8, 16)


def tuned_list(system: BackorderParameters, seed: int = 0, effort: float = 1.0) -> PriorityList:
    """The cheapest list found that meets the targets on a long sample."""
    targets, size = system.targets, effort * max(1.0, len(system.products) / 12)
    final = Replay(system, int(FINAL_DEMANDS * min(effort, 1.0)), seed)
    order = first = myopic_list(system, seed, size).order
    rounds = ROUNDS
    if any(targets) and effort >= STARTS * ROUGH_EFFORT:
        # Targets and whole base stocks make many local optima, and short samples lead to different ones.
        starts = [tuned_list(system, seed + k, ROUGH_EFFORT) for k in range(STARTS)]
        order, rounds = min(starts, key=lambda one: final.cost(one.rule, targets, 3.0)).order, ROUNDS[-2:]
    for number, (demands, strictness, trials) in enumerate(rounds, 1):
        with progress.within(f"tuning the list, round {number} of {len(rounds)}"):
            replay = Replay(system, int(demands * size), seed)
            aims = _aims(PriorityList(system.names, order), replay, final)
            order = _Search(replay, aims, strictness, trials).descend(order)
    lists = [_meeting_targets(PriorityList(system.names, one), final) for one in {first, order}]
    return min(lists, key=lambda one: (final.cost(one.rule, targets), one.order))


def _aims(priorities: PriorityList, replay: Replay, final: Replay) -> Sequence[float]:
    """The targets on a short sample, with a margin, and corrected for its luck as the long one shows it."""
    targets = np.array(replay.system.targets)
    if not targets.any():
        return targets.tolist()
    short, long = (sample.shortages(priorities.rule) + 1e-9 for sample in (replay, final))
    allowed = (1 - targets) * (1 - MARGIN) * np.clip(short / long, 0.5, 2.0)
    return np.where(targets > 0, 1 - allowed, 0.0).tolist()


def myopic_list(system: BackorderParameters, seed: int = 0, effort: float = 1.0) -> PriorityList:
    """The best of the myopic rules, as a list."""
    targets, replay = system.targets, Replay(system, int(MYOPIC_DEMANDS * effort), seed)
    pairs = zip(system.products, targets, strict=True)
    aiming = system.replace(products=[p.replace(fill_rate=target or None) for p, target in pairs])
    families = [partial(myopic_rule, aiming, look_ahead="sojourn", stretch=stretch) for stretch in STRETCHES]
    rules = [family(replay.settled_stocks(family, targets)) for family in families]
    return PriorityList.of(system.names, min(rules, key=lambda rule: replay.cost(rule, targets, 1.0)))


def _meeting_targets(priorities: PriorityList, replay: Replay) -> PriorityList:
    while (lacking := replay.lacking(priorities.rule, replay.system.targets)).any():
        for k in np.repeat(np.arange(len(lacking)), lacking).tolist():
            priorities = raised(priorities, k)
    return priorities


def raised(priorities: PriorityList, product: int) -> PriorityList:
    """One more unit of a product's base stock. No other product's service gets worse."""
    return replace(priorities, order=_inserted(priorities.order, priorities.order.index(product), product))


class _Search:
    """A descent on one sample, which ends at a local optimum or after so many trials."""

    def __init__(self, replay: Replay, targets: Sequence[float], strictness: float, trials: int) -> None:
        self.replay, self.strictness, self.trials = replay, strictness, trials
        self.names, self.targets = replay.system.names, targets
        self.costs: dict[Order, float] = {}

    def cost(self, order: Order) -> float:
        if order not in self.costs:
            progress.checkpoint(f"{len(self.costs)} lists tried")
            rule = PriorityList(self.names, order).rule
            self.costs[order] = self.replay.cost(rule, self.targets, self.strictness)
        return self.costs[order]

    def best(self, order: Order, others: Iterator[Order]) -> Order:
        return min([order, *others], key=self.cost) if len(self.costs) < self.trials else order

    def descend(self, order: Order) -> Order:
        previous = None
        while order != previous:
            previous = order
            # The last lines are due most often, so they matter most.
            for line in reversed(range(len(order))):
                order = self._slide(order, line, -1)
                order = self._slide(order, line, 1)
            for k in range(len(self.names)):
                order = self.best(order, _other_stocks(order, k))
        return order

    def _slide(self, order: Order, line: int, side: int) -> Order:
        """Move a line up or down, in growing jumps, until the cost rises."""
        best = order
        for jump in JUMPS:
            if len(self.costs) >= self.trials:
                break
            trial = _inserted(_without(order, line), max(line + side * jump, 0), order[line])
            if self.cost(trial) > self.cost(best) * (1 + 1e-4):
                break
            best = min(best, trial, key=self.cost)
        return best


def _other_stocks(order: Order, product: int) -> Iterator[Order]:
    """The lists with more or less of a product's stock. More may wait longer, and less may need haste."""
    lines = [line for line, k in enumerate(order) if k == product]
    for line in (lines[0], len(order)):
        yield _inserted(order, line, product)
    for more, share in ((1, 0.3), (1, 0.7), (2, 0.7), (4, 1.0)):
        yield _drawn((*order, *[product] * more), product, len(order), share)
    if len(lines) > 1:
        yield _without(order, lines[1])
        for share in (0.0, 0.3, 0.6, 1.0):
            yield _drawn(_without(order, lines[-1]), product, 0, share)


def _drawn(order: Order, product: int, goal: int, share: float) -> Order:
    """Move each of a product's lines a share of the way to a goal."""
    places = [(line + share * (goal - line) * (k == product), k) for line, k in enumerate(order)]
    return tuple(k for _, k in sorted(places))


def _inserted(order: Sequence[int], line: int, product: int) -> Order:
    return (*order[:line], product, *order[line:])


def _without(order: Sequence[int], line: int) -> Order:
    return (*order[:line], *order[line + 1 :])
