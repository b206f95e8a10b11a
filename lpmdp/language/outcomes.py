"""The joint law, and the mean, of expressions in a period's draws, without listing every joint outcome.

Three things keep the work small. Expressions that share no draw are independent, and are worked out apart.
Rows that agree on all that matters to the draws still to come are worked out once. And after each draw,
outcomes that give the same values are merged.

A draw whose arguments are not valid has the one outcome NaN.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lpmdp.language.laws import Draw, require_entries
from lpmdp.language.nodes import Node, Values, in_order, needs
from lpmdp.mdp.dynamics import ragged
from lpmdp.mdp.numbering import distinct
from lpmdp.mdp.states import Floats, Ints


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Some lists of outcomes, laid end to end, and which list each row of a batch has."""

    lists: Ints
    lengths: Ints
    chances: Floats
    values: dict[Node, Floats]

    @property
    def counts(self) -> Ints:
        """The number of outcomes in each row."""
        return self.lengths[self.lists]

    def spread(self, rows: Ints) -> tuple[Ints, Ints]:
        """For each outcome of each of `rows`: its row's place in `rows`, and its own in `chances`."""
        lists = self.lists[rows]
        require_entries(self.lengths[lists].sum())
        origins, places = ragged(self.lengths[lists])
        return origins, places + (np.cumsum(self.lengths) - self.lengths)[lists][origins]


def joint(
    targets: Sequence[Node], draws: Sequence[Draw], known: Values
) -> tuple[Ints, Floats, dict[Node, Floats]]:
    """For every joint outcome, row by row: its row, its probability, and the value of each target."""
    rows, chances = np.arange(known.size), np.ones(known.size)
    values: dict[Node, Floats] = {}
    for group, needed in _independent(targets, draws):
        outcomes = _outcomes(group, needed, known)
        origins, places = outcomes.spread(rows)
        rows, chances = rows[origins], chances[origins] * outcomes.chances[places]
        values = {target: column[origins] for target, column in values.items()}
        values |= {target: column[places] for target, column in outcomes.values.items()}
    return rows, chances, values | {target: known[target][rows] for target in targets if target not in values}


def _outcomes(targets: Sequence[Node], draws: Sequence[Draw], known: Values) -> Outcomes:
    lists, few = _few_rows(targets, draws, known)
    origins, first_chances, drawn = draw_in(draws[0], few)
    rows, chances, values = joint(targets, draws[1:], drawn)
    places, merged = distinct(np.array([origins[rows], *(values[target] for target in targets)]))
    return Outcomes(
        lists,
        np.bincount(origins[rows[places]], minlength=few.size),
        np.bincount(merged, chances * first_chances[rows]).astype(float),
        {target: values[target][places] for target in targets},
    )


def mean(target: Node, draws: Sequence[Draw], known: Values) -> Floats:
    """The expected value of an expression in each row."""
    total = np.zeros(known.size)
    for weight, term in _terms(target, {draw.name for draw in draws}):
        needed = needed_draws([term], draws)
        if not needed:
            total += weight * known[term]
            continue
        lists, few = _few_rows([term], needed, known)
        origins, chances, drawn = draw_in(needed[0], few)
        total += weight * np.bincount(origins, chances * mean(term, needed[1:], drawn), few.size)[lists]
    return total


def _terms(target: Node, random: set[str]) -> list[tuple[float, Node]]:
    """An expression as a weighted sum, so that each term meets only its own draws."""
    weights = {target: 1.0}
    for at in reversed(in_order([target])):
        if at not in weights or not at.names & random or at.operation not in ("+", "-", "*"):
            continue
        left, right = at.arguments
        if at.operation != "*":
            shares = [(left, 1.0), (right, 1.0 if at.operation == "+" else -1.0)]
        elif left.is_number or right.is_number:
            shares = [(right, left.value) if left.is_number else (left, right.value)]
        else:
            continue
        weight = weights.pop(at)
        for part, share in shares:
            weights[part] = weights.get(part, 0.0) + weight * share
    return [(weight, term) for term, weight in weights.items()]


def draw_in(draw: Draw, known: Values) -> tuple[Ints, Floats, Values]:
    """A row for each outcome in each row: its origin, its probability, and what is then known."""
    arguments = [known[argument] for argument in draw.arguments]
    places, lists = distinct(np.array(arguments))
    valid = draw.is_valid([argument[places] for argument in arguments])
    good, bad = np.flatnonzero(valid), np.flatnonzero(~valid)
    rows, values, chances = draw.outcomes([argument[places[good]] for argument in arguments])
    rows = np.append(good[rows], bad)
    order = np.argsort(rows, kind="stable")
    values, chances = np.append(values, np.full(len(bad), np.nan)), np.append(chances, np.ones(len(bad)))
    outcomes = Outcomes(lists, np.bincount(rows), chances[order], {})
    origins, picked = outcomes.spread(np.arange(known.size))
    # A comparison would hide the NaN of an invalid draw, so its probability carries one too.
    chances = np.where(np.isnan(values), np.nan, chances)
    return origins, chances[order][picked], known.rows(origins, {draw.node: values[order][picked]})


def needed_draws(targets: Sequence[Node], draws: Sequence[Draw]) -> list[Draw]:
    """The draws that the targets depend on, in order. Each of `draws` comes after those that it uses."""
    names, needed = set().union(*(target.names for target in targets)), []
    for draw in reversed(draws):
        if draw.name in names:
            needed.append(draw)
            names = names.union(*(argument.names for argument in draw.arguments))
    return needed[::-1]


def _independent(targets: Sequence[Node], draws: Sequence[Draw]) -> list[tuple[list[Node], list[Draw]]]:
    """The random targets in groups that share no draw, each with its draws."""
    groups: list[list[Node]] = []
    for target in dict.fromkeys(targets):
        if own := set(needed_draws([target], draws)):
            linked = [group for group in groups if own & set(needed_draws(group, draws))]
            groups = [group for group in groups if group not in linked]
            groups.append([*(member for group in linked for member in group), target])
    return [(group, needed_draws(group, draws)) for group in groups]


def _few_rows(targets: Sequence[Node], draws: Sequence[Draw], known: Values) -> tuple[Ints, Values]:
    """One row for each distinct value of the largest parts that no draw touches, and which row each has."""
    random = {draw.name for draw in draws}
    roots = [*targets, *(argument for draw in draws for argument in draw.arguments)]
    uncertain = [at for at in in_order(roots, known.given) if at.names & random]
    parts = [*roots, *(argument for at in uncertain for argument in needs(at))]
    inputs = list(dict.fromkeys(part for part in parts if part.names and not part.names & random))
    columns = np.array([known[part] for part in inputs]).reshape(len(inputs), known.size)
    places, lists = distinct(columns)
    return lists, Values(len(places), dict(zip(inputs, columns[:, places], strict=True)))
