"""The joint law, and the mean, of expressions in a period's draws, without listing every joint outcome.

Four things keep the work small. Expressions that share no draw are independent, and are worked out apart.
Rows that agree on all that matters to the draws still to come are worked out once. After each draw,
outcomes that give the same values are merged. And what is only added to a random part is added last.

A draw whose arguments are not valid has the one outcome NaN.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from lpmdp.language.laws import Draw, require_entries
from lpmdp.language.nodes import Node, Values, gathered, in_order, is_whole, needs
from lpmdp.mdp.chunks import ragged
from lpmdp.mdp.numbering import distinct
from lpmdp.mdp.states import Floats, Ints


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Some lists of outcomes, laid end to end, and which list each row of a batch has."""

    lists: Ints
    lengths: Ints
    chances: Floats
    values: dict[Node, Floats]

    def spread(self, rows: Ints) -> tuple[Ints, Ints]:
        """For each outcome of each of `rows`: its row's place in `rows`, and its own in `chances`."""
        lists = self.lists[rows]
        counts = self.lengths[lists]
        require_entries(counts.sum())
        return ragged(counts, (np.cumsum(self.lengths) - self.lengths)[lists])


@dataclass(frozen=True, eq=False)
class Joint:
    """Every joint outcome of some targets, row by row."""

    rows: Ints
    chances: Floats
    columns: dict[Node, tuple[Floats, Ints]]
    """For each target: a short column of values, and the place in it of each outcome's value."""

    def __getitem__(self, target: Node) -> Floats:
        values, places = self.columns[target]
        return values[places]


def joint(targets: Sequence[Node], draws: Sequence[Draw], known: Values) -> Joint:
    """The joint law of the targets in each row."""
    rows: Ints = np.arange(known.size)
    chances = np.ones(known.size)
    columns: dict[Node, tuple[Floats, Ints]] = {}
    groups = [_outcomes(group, needed, known) for group, needed in _independent(tuple(targets), tuple(draws))]
    if len(groups) > 1:
        require_entries(np.prod([each.lengths[each.lists] for each in groups], axis=0, dtype=float).sum())
    for outcomes in groups:
        origins, places = outcomes.spread(rows)
        if columns:
            rows, chances = rows[origins], chances[origins] * outcomes.chances[places]
        else:
            rows, chances = origins, outcomes.chances[places]
        columns = {target: (values, earlier[origins]) for target, (values, earlier) in columns.items()}
        columns |= {target: (values, places) for target, values in outcomes.values.items()}
    certain = {target: (known[target], rows) for target in targets if target not in columns}
    return Joint(rows, chances, columns | certain)


def _outcomes(targets: list[Node], draws: Sequence[Draw], known: Values) -> Outcomes:
    lists, few = _few_rows(targets, draws, known)
    cores = _cores(tuple(targets), tuple(draws))
    if cores == targets:
        origins, first_chances, drawn = draw_in(draws[0], few)
        law = joint(targets, draws[1:], drawn)
        rows, chances = origins[law.rows], law.chances * first_chances[law.rows]
        values = [law[target] for target in targets]
    else:
        law = joint(cores, draws, few)
        rows, chances, drawn = law.rows, law.chances, few.rows(law.rows, {core: law[core] for core in cores})
        values = [drawn[target] for target in targets]
    places, merged = distinct(np.array([rows, *values]))
    return Outcomes(
        lists,
        np.bincount(rows[places], minlength=few.size),
        np.bincount(merged, chances).astype(float),
        {target: column[places] for target, column in zip(targets, values, strict=True)},
    )


@lru_cache(maxsize=1024)
def _cores(targets: tuple[Node, ...], draws: tuple[Draw, ...]) -> list[Node]:
    """Each target without the terms that no draw touches, unless that leaves a bare draw."""
    random, cores = {draw.name for draw in draws}, []
    for target in targets:
        core = target
        while core.operation in ("+", "-"):
            uncertain = [argument for argument in core.arguments if argument.names & random]
            if len(uncertain) > 1 or not uncertain[0].arguments:
                break
            (core,) = uncertain
        cores.append(core)
    return cores


def mean(target: Node, draws: Sequence[Draw], known: Values) -> Floats:
    """The expected value of an expression in each row."""
    total = np.zeros(known.size)
    for weight, term in _terms(target, frozenset(draw.name for draw in draws)):
        needed = needed_draws([term], draws)
        if not needed:
            total += weight * known[term]
            continue
        lists, few = _few_rows([term], needed, known)
        origins, chances, drawn = draw_in(needed[0], few)
        total += weight * np.bincount(origins, chances * mean(term, needed[1:], drawn), few.size)[lists]
    return total


@lru_cache(maxsize=1024)
def _terms(target: Node, random: frozenset[str]) -> list[tuple[float, Node]]:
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


def with_sums_gathered(targets: Sequence[Node], draws: Sequence[Draw]) -> tuple[list[Node], list[Draw]]:
    """The same targets and draws, with the certain terms of each sum together, so that more rows are alike.

    Only sums of whole numbers are reordered, since that changes no rounding.
    """
    random = frozenset(draw.name for draw in draws)
    fractional: set[str] = set()

    def is_exact(at: Node) -> bool:
        return is_whole(at) and not at.names & fractional

    for draw in draws:
        values = draw.arguments[: len(draw.arguments) // 2] if draw.law == "discrete" else ()
        if draw.offset % 1 or not all(map(is_exact, values)):
            fractional.add(draw.name)
    gather = partial(gathered, late=random, exact=is_exact)
    return [*map(gather, targets)], [replace(d, arguments=tuple(map(gather, d.arguments))) for d in draws]


def draw_in(draw: Draw, known: Values) -> tuple[Ints, Floats, Values]:
    """A row for each outcome in each row: its origin, its probability, and what is then known."""
    if any(argument.names for argument in draw.arguments):
        arguments = np.array([known[argument] for argument in draw.arguments])
        places, lists = distinct(arguments)
        outcomes = _of_draw(draw, lists, list(arguments[:, places]))
    else:
        outcomes = replace(_of_fixed_draw(draw), lists=np.zeros(known.size, dtype=np.intp))
    origins, picked = outcomes.spread(np.arange(known.size))
    values = outcomes.values[draw.node][picked]
    return origins, outcomes.chances[picked], known.rows(origins, {draw.node: values})


@lru_cache(maxsize=128)
def _of_fixed_draw(draw: Draw) -> Outcomes:
    return _of_draw(draw, np.arange(1), [Values(1, {})[argument] for argument in draw.arguments])


def _of_draw(draw: Draw, lists: Ints, arguments: Sequence[Floats]) -> Outcomes:
    """A list of outcomes for each row of arguments."""
    valid = draw.is_valid(arguments)
    rows, values, chances = draw.outcomes([argument[valid] for argument in arguments])
    if not valid.all():
        # A comparison would hide the NaN of an invalid draw, so its probability carries one too.
        rows, bad = np.flatnonzero(valid)[rows], np.flatnonzero(~valid)
        gaps = np.searchsorted(rows, bad)
        rows = np.insert(rows, gaps, bad)
        values, chances = np.insert(values, gaps, np.nan), np.insert(chances, gaps, np.nan)
    return Outcomes(lists, np.bincount(rows), chances, {draw.node: values})


def needed_draws(targets: Sequence[Node], draws: Sequence[Draw]) -> tuple[Draw, ...]:
    """The draws that the targets depend on, each after those that it uses.

    They come in the order in which the targets meet them, so that a sum is merged term by term.
    """
    return _needed_draws(tuple(targets), tuple(draws))


@lru_cache(maxsize=1024)
def _needed_draws(targets: tuple[Node, ...], draws: tuple[Draw, ...]) -> tuple[Draw, ...]:
    unmet, needed = {draw.node: draw for draw in draws}, []

    def meet(roots: Sequence[Node]) -> None:
        for at in in_order(roots):
            if (draw := unmet.pop(at, None)) is not None:
                meet(draw.arguments)
                needed.append(draw)

    meet(targets)
    return tuple(needed)


@lru_cache(maxsize=1024)
def _independent(
    targets: tuple[Node, ...], draws: tuple[Draw, ...]
) -> list[tuple[list[Node], tuple[Draw, ...]]]:
    """The random targets in groups that share no draw, each with its draws."""
    groups: list[tuple[list[Node], set[Draw]]] = []
    for target in dict.fromkeys(targets):
        members, own = [target], set(needed_draws([target], draws))
        for linked in [group for group in groups if own & group[1]]:
            groups.remove(linked)
            members, own = linked[0] + members, own | linked[1]
        if own:
            groups.append((members, own))
    return [(members, needed_draws(members, draws)) for members, _ in groups]


def _few_rows(targets: Sequence[Node], draws: Sequence[Draw], known: Values) -> tuple[Ints, Values]:
    """One row for each distinct value of the largest parts that no draw touches, and which row each has."""
    inputs = certain_parts(tuple(targets), tuple(draws))
    columns = np.array([known[part] for part in inputs]).reshape(len(inputs), known.size)
    places, lists = distinct(columns)
    return lists, Values(len(places), dict(zip(inputs, columns[:, places], strict=True)))


@lru_cache(maxsize=1024)
def certain_parts(targets: tuple[Node, ...], draws: tuple[Draw, ...]) -> list[Node]:
    """The largest parts of the targets, and of the draws' arguments, that vary but that no draw touches."""
    random = {draw.name for draw in draws}
    roots = [*targets, *(argument for draw in draws for argument in draw.arguments)]
    uncertain = [at for at in in_order(roots) if at.names & random]
    parts = [*roots, *(argument for at in uncertain for argument in needs(at))]
    return list(dict.fromkeys(part for part in parts if part.names and not part.names & random))
