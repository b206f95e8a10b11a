"""The score c + Q h of an action, as expressions, where h is a weighted sum of features.

The score is a sum of terms, and most read few decisions. Decisions that share no term or condition are chosen
separately, so a network with 4 choices at each of 7 stations has 28 scores to compare, and not 16,384.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import combinations, pairwise
from math import prod

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from lpmdp.errors import InputError
from lpmdp.language.dynamics import DeclaredDynamics
from lpmdp.language.events import EventDynamics
from lpmdp.language.laws import Draw
from lpmdp.language.nodes import ONE, ZERO, Node, Values, node, number, substituted, sum_of, variable
from lpmdp.language.outcomes import draw_in
from lpmdp.language.periods import PeriodDynamics
from lpmdp.language.variables import SLACK
from lpmdp.rules.features import Feature

SCENARIOS, QUANTILES = 24, (1024, 256, 64, 32, 16)
"""A mean over draws is taken at equally likely quantiles: the most that give no more distinct outcomes."""
JOINT = 1000
"""Linked decisions with more actions than this take turns."""
SAMPLED, NEAR = 200, 10
"""A range that varies is measured in so many states, each variable within this distance of its start."""


@dataclass(frozen=True, eq=False)
class Block:
    """Decisions that are chosen together, while the others keep their values."""

    decisions: tuple[int, ...]
    score: Node
    broken: Node
    """How many of the conditions on them an action breaks."""
    actions: int


def weight_of(name: str) -> Node:
    return variable(f"(weight of {name})")


class Scores:
    """`features` are by name. `priced` has the name of a price for each measure that counts too."""

    def __init__(
        self, dynamics: DeclaredDynamics, features: Mapping[str, Feature], priced: Mapping[str, str]
    ) -> None:
        self.dynamics, self.features, self.priced = dynamics, features, priced
        self.quantiles: dict[Draw, float] = {}
        """The draws whose law depends on the state or the action, each with its chance."""
        self._reads = {own.name: {k} for k, own in enumerate(dynamics.decisions)}
        """For the name of each decision or such draw: the decisions that it depends on."""
        self._paid = {name: number(weight) for name, weight in dynamics.weights.items()}
        for price, measure in priced.items():
            self._paid[measure] = sum_of([self._paid.get(measure, ZERO), weight_of(price)])
        terms = (
            self._of_events(dynamics) if isinstance(dynamics, EventDynamics) else self._of_period(dynamics)
        )
        self.blocks = self._blocks([term for term in terms if self.decisions_in(term)])

    def decisions_in(self, at: Node) -> set[int]:
        return set().union(*(self._reads[name] for name in at.names if name in self._reads))

    def _of_period(self, dynamics: DeclaredDynamics) -> Iterator[Node]:
        assert isinstance(dynamics, PeriodDynamics)
        scenarios = self._scenarios(dynamics.draws)
        for name, weight in self._paid.items():
            yield from (
                _product([weight, _mean(term, scenarios)]) for term in _terms(dynamics.parts[name].node)
            )
        update = {k: new.node for k, new in dynamics.update.items()}
        yield from (
            _product([number(1 - dynamics.criterion.discount), term])
            for term in self._change(update, scenarios)
        )

    def _of_events(self, dynamics: EventDynamics) -> Iterator[Node]:
        """A duration counts as an event at the rate of 1 over its mean."""
        running, rates = dynamics.durations.running if dynamics.durations else [], []
        for k, event in enumerate(dynamics.true_events):
            own = [case.exponential_rate for case in running if case.event.name == event.name]
            rates.append(rate := sum_of(own) if event.duration else event.intensity)
            scenarios = self._scenarios(event.draws)
            lumps = [
                _product([weight, _mean(dynamics.payers[name][k].node, scenarios)])
                for name, weight in self._paid.items()
                if k in dynamics.payers.get(name, ())
            ]
            update = {j: new.node for j, new in (dynamics.at_once | event.update).items()}
            for term in (*lumps, *self._change(update, scenarios)):
                yield node("if", rate, _product([rate, term]), ZERO)
        leaving = sum_of([*rates, number(dynamics.criterion.discount)])
        for name, weight in self._paid.items():
            if name not in dynamics.payers:
                factor = leaving if name in dynamics.decision_lumps else ONE
                yield from (_product([weight, term, factor]) for term in _terms(dynamics.parts[name].node))

    def _change(self, update: Mapping[int, Node], scenarios: "Scenarios") -> Iterator[Node]:
        """The mean change in h, as terms. What no decision affects is gathered, to be worked out once."""
        variables, until = self.dynamics.variables, self.dynamics.until
        places, drawn = {own.name: k for k, own in enumerate(variables)}, {at.value for at in scenarios[0][1]}
        stored = {variables[k].stored: variables[k].storing(new) for k, new in update.items()}
        goes_on = [node("==", substituted(until.node, stored), ZERO)] if until else []
        gathered: dict[Node, list[Node]] = {}
        for name, feature in self.features.items():
            own = [
                (factor, variables[places[factor.variable]], places[factor.variable]) for factor in feature
            ]
            before = [factor.of(at, at.value) for factor, at, _ in own]
            after = [factor.of(at, update.get(k, at.value)) for factor, at, k in own] + goes_on
            if after == before:
                continue
            random = _mean(_product([part for part in after if part.names & drawn]), scenarios)
            parts = [random, *(part for part in after if not part.names & drawn)]
            chosen = _product([part for part in parts if self.decisions_in(part)])
            rest = _product([part for part in parts if not self.decisions_in(part)])
            if chosen is ONE:
                rest = node("-", rest, _product(before))
            else:
                gathered.setdefault(ONE, []).append(_product([number(-1), weight_of(name), *before]))
            gathered.setdefault(chosen, []).append(_product([weight_of(name), rest]))
        return (_product([chosen, sum_of(weighted)]) for chosen, weighted in gathered.items())

    def _scenarios(self, draws: Sequence[Draw]) -> "Scenarios":
        """By Latin hypercube sampling at midpoints, with equal outcomes merged."""
        random = np.random.default_rng(0)
        laws = {}
        for draw in (draw for draw in draws if not any(at.names for at in draw.arguments)):
            with suppress(InputError):  # It may have too many outcomes to list.
                laws[draw] = draw_in(draw, Values(1, {}))
        for count in QUANTILES:
            columns = []
            for draw in draws:
                chances = (random.permutation(count) + 0.5) / count
                if draw in laws:
                    _, probabilities, known = laws[draw]
                    order = np.argsort(known[draw.node])
                    chances = known[draw.node][order][
                        np.searchsorted(probabilities[order].cumsum()[:-1], chances)
                    ]
                columns.append(chances.tolist())
            if len(rows := Counter(zip(*columns, strict=True)) or Counter({(): count})) <= SCENARIOS:
                break
        scenarios = []
        for row, times in sorted(rows.items()):
            outcomes: dict[Node, Node] = {}
            for draw, value in zip(draws, row, strict=True):
                outcomes[draw.node] = number(value) if draw in laws else self._quantile(draw, value, outcomes)
            scenarios.append((times / count, outcomes))
        return scenarios

    def _quantile(self, draw: Draw, chance: float, earlier: Mapping[Node, Node]) -> Node:
        arguments = tuple(substituted(at, earlier) for at in draw.arguments)
        own = replace(draw, name=f"({draw.name} {len(self.quantiles)})", arguments=arguments)
        self.quantiles[own], self._reads[own.name] = chance, set().union(*map(self.decisions_in, arguments))
        return own.node

    def _blocks(self, terms: list[Node]) -> list[Block]:
        dynamics, conditions = self.dynamics, [own.node for own in self.dynamics.allowed]
        for decision, (low, high) in zip(dynamics.decisions, dynamics.ranges, strict=True):
            if self.decisions_in(low.node) or self.decisions_in(high.node):
                conditions.append(node(">=", decision.stored, node("-", low.node, number(SLACK))))
                conditions.append(node("<=", decision.stored, node("+", high.node, number(SLACK))))
        links = DisjointSet(range(len(dynamics.decisions)))
        for at in (*terms, *conditions):
            for one, other in pairwise(self.decisions_in(at)):
                links.merge(one, other)
        counts = _value_counts(dynamics)

        def block(members: Sequence[int]) -> Block:
            own, broken = (
                [at for at in each if self.decisions_in(at) & set(members)] for each in (terms, conditions)
            )
            return Block(
                tuple(members),
                sum_of(own),
                sum_of(node("==", at, ZERO) for at in broken),
                prod(counts[k] for k in members),
            )

        linked = sorted(map(sorted, links.subsets()))
        return [block(turn) for members in linked for turn in _turns(members, counts)]


def _value_counts(dynamics: DeclaredDynamics) -> list[int]:
    """For each decision, the most values that it may take in a state near the start."""
    random = np.random.default_rng(0)
    states = dynamics.start + random.integers(-NEAR, NEAR + 1, (len(dynamics.axes), SAMPLED))
    states = np.array(
        [row.clip(axis.low, axis.high) for row, axis in zip(states, dynamics.axes, strict=True)]
    )
    known = dynamics.values(states, np.zeros((len(dynamics.decisions), SAMPLED), np.int32))
    widths = (np.nan_to_num(known[high.node] - known[low.node]) for low, high in dynamics.ranges)
    return [int(width.clip(0, 1e9).max() + SLACK) + 1 for width in widths]


def _turns(members: list[int], counts: Sequence[int]) -> Sequence[Sequence[int]]:
    """Linked decisions are chosen all at once, or else two at a time, or else singly and twice over.

    Two at a time, one can give up a shared resource to another.
    """
    for turns in ([members], list(combinations(members, 2))):
        if len(members) == 1 or sum(prod(counts[k] for k in turn) for turn in turns) <= JOINT:
            return turns
    return [[k] for k in members] * 2


Scenarios = list[tuple[float, dict[Node, Node]]]
"""Each has a probability, and an outcome for each draw."""


def _mean(at: Node, scenarios: Scenarios) -> Node:
    chances: Counter[Node] = Counter()
    for chance, outcomes in scenarios:
        chances[substituted(at, outcomes)] += chance  # type: ignore[assignment]
    return (
        next(iter(chances))
        if len(chances) == 1
        else sum_of(_product([number(x), own]) for own, x in chances.items())
    )


def _product(factors: Sequence[Node]) -> Node:
    kept = [factor for factor in factors if factor is not ONE]
    return reduce(partial(node, "*"), kept) if kept else ONE


def _terms(root: Node) -> Iterator[Node]:
    """The terms of a sum."""
    stack = [root]
    while stack:
        if (at := stack.pop()).operation == "+":
            stack += at.arguments[::-1]
        else:
            yield at
