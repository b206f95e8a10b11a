"""A finite MDP that a certificate lists row by row."""

from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from .common import (
    Bounds,
    Malformed,
    fields,
    integers,
    number,
    require,
    vector,
)

STAGED_ROW_LIMIT = 5_000_000


class Pair(NamedTuple):
    action: int
    cost: Fraction
    """Per unit time."""
    moves: dict[int, Fraction]
    """The positive rate to each other state. In discrete time, a probability times the discount factor."""

    def drift(self, state: int, h: Sequence[Fraction]) -> Fraction:
        """Q h."""
        return sum((rate * (h[target] - h[state]) for target, rate in self.moves.items()), Fraction(0))


Menus = Sequence[Sequence[Pair]]
"""The pairs of each state."""
Start = dict[int, Fraction]
"""The chance of each state in which the process can start."""


def at_start(start: Start, values: Sequence[Fraction]) -> Fraction:
    return sum((chance * values[state] for state, chance in start.items()), Fraction(0))


class FiniteModel(NamedTuple):
    menus: Menus
    start: Start
    discount: Fraction
    sign: int
    """-1 if the table has rewards, which its pairs then hold as negative costs."""
    terminal: Sequence[Fraction] = ()
    """Over a finite horizon, each state's cost after the last stage."""


def read_columns(instance: dict[str, Any]) -> list[str]:
    """The columns after the labels. With the other keys, they must make one model."""
    labels, columns = instance["columns"][:3], instance["columns"][3:]
    paid = {"reward", "reward_rate"} & {*columns} or {"cost", "cost_rate"} & {*columns}
    keys = {
        ("probability",): "rescale stages terminal discount_factor",
        ("rate",): "discount_rate",
        ("duration", "probability"): "rescale leads",
    }.get(tuple(sorted({*columns} - paid)))
    if labels != ["state", "action", "next_state"] or not (keys and paid) or len({*columns}) < len(columns):
        raise Malformed("its columns do not make a model")
    fields(instance, optional=f"model states actions columns rows total start {keys}")
    if (
        any(instance.get(key, True) is not True for key in ("total", "rescale"))
        or ("total" in instance and {"discount_factor", "discount_rate", "stages"} & {*instance})
        or ("terminal" in instance) != ("stages" in instance)
    ):
        raise Malformed("its keys do not make a model")
    return list(columns)


def read_table(instance: dict[str, Any]) -> FiniteModel:
    """The rows as an MDP in continuous time. The first row's state is the start, unless that is random."""
    columns, size, zero = read_columns(instance), len(instance["states"]), Fraction(0)
    sign, paid = (-1, "reward") if {"reward", "reward_rate"} & {*columns} else (1, "cost")
    factor = number(instance.get("discount_factor", 1))
    discount = 1 - factor + number(instance.get("discount_rate", 0))
    require(factor >= 0 and discount >= 0, "the discount is out of range")
    leads = [number(lead) for lead in instance.get("leads", [0] * size)]

    def read_pair(state: int, action: int, targets: list[int], rows: list[dict[str, Fraction]]) -> Pair:
        weights = [row["rate" if "rate" in columns else "probability"] for row in rows]
        require(min(weights) >= 0, "a probability or a rate is negative")
        if "probability" in columns:
            total = sum(weights)
            require(
                total and ("rescale" in instance or abs(total - 1) * 10**9 <= 1),
                "a pair's probabilities do not sum to 1",
            )
            if "rescale" in instance or "stages" in instance:
                weights = [weight / total for weight in weights]

        def mean(cells: Iterator[Fraction]) -> Fraction:
            return sum((weight * cell for weight, cell in zip(weights, cells, strict=True)), zero)

        (accruing, *others) = {row.get(f"{paid}_rate", zero) for row in rows}
        require(not others, f"a pair's {paid}_rate differs between its rows")
        duration = mean(row["duration"] for row in rows) if "duration" in columns else 1
        cost = accruing * duration + mean(row.get(paid, zero) for row in rows)
        # Leads lend time to decisions that take none. They cancel along any path.
        time = duration + mean(leads[state] - leads[j] for j in targets) if "leads" in instance else duration
        require(duration >= 0 and time > 0, "a pair's duration is not positive")
        moves: dict[int, Fraction] = {}
        for target, weight in zip(targets, weights, strict=True):
            if target != state and weight and factor:
                moves[target] = moves.get(target, 0) + factor * weight / time
        return Pair(action, sign * cost / time, moves)

    grouped: dict[tuple[int, int], tuple[list[int], list[dict[str, Fraction]]]] = {}
    for row in instance["rows"]:
        state, action, target = integers(row[:3], 3)
        require(0 <= state < size and 0 <= target < size, "a row names a state that is not listed")
        targets, rows = grouped.setdefault((state, action), ([], []))
        targets.append(target)
        rows.append(dict(zip(columns, map(number, row[3:]), strict=True)))
    menus: list[list[Pair]] = [[] for _ in range(size)]
    for (state, action), (targets, rows) in grouped.items():
        menus[state].append(read_pair(state, action, targets, rows))
    require(all(menus), "a state has no rows")
    given = instance.get("start", [[instance["rows"][0][0], 1]])
    start = {integers([state], 1)[0]: number(chance) for state, chance in given}
    require(
        len(start) == len(given) and all(0 <= state < size and x > 0 for state, x in start.items()),
        "the start is not a distribution on the states",
    )
    total = sum(start.values(), zero)
    require(abs(total - 1) * 10**9 <= 1, "the start's chances do not sum to 1")
    start = {state: chance / total for state, chance in start.items()}
    return FiniteModel(menus, start, discount, sign, [sign * number(x) for x in instance.get("terminal", ())])


def following(menus: Menus, policy: list[Any]) -> Menus:
    """The menus with the policy's pairs alone."""
    actions = zip(menus, integers(policy, len(menus)), strict=True)
    chosen = [[pair for pair in menu if pair.action == action] for menu, action in actions]
    require(all(chosen), "the policy takes an action that is not available")
    return chosen


def reached(menus: Menus, start: Start) -> set[int]:
    found, waiting = set(start), list(start)
    while waiting:
        new = {target for pair in menus[waiting.pop()] for target in pair.moves} - found
        found |= new
        waiting += new
    return found


def long_run_bounds(table: FiniteModel, part: dict[str, Any], states: Iterable[int] | None = None) -> Bounds:
    """Average or discounted cost. With a gain for each state, only pairs with Q g = 0 have to score well.

    `states`, by default all, must hold every state that the start can lead to.
    """
    (menus, start, discount, *_), size = table, len(table.menus)
    h, chosen = vector(part, "values", size), following(menus, part["policy"])
    g = vector(part, "gains", size) if "gains" in part and not discount else [Fraction(0)] * size
    least, most = [], []
    for state in range(size) if states is None else states:
        for pair in menus[state]:
            score = pair.cost + pair.drift(state, h) - discount * h[state] - g[state]
            slope, is_chosen = pair.drift(state, g), pair is chosen[state][0]
            require(slope == 0 if is_chosen else slope >= 0, f"the gains do not fit in state {state}")
            least += [score] if slope == 0 else []
            most += [score] if is_chosen else []
    base, span = (at_start(start, h), 1 / discount) if discount else (at_start(start, g), Fraction(1))
    return base + span * min(least), base + span * max(most)


def total_bound(menus: Menus, start: Start, part: dict[str, Any], side: int) -> Fraction:
    """h(start) bounds the total of any way to use these pairs: from below if `side` is -1, else above.

    A total is h(start), plus the total of the scores, less the h of where the process comes to rest. The
    ranks show that it cannot go on for ever otherwise. Only for the lower bound may it run up an infinite
    total of positive scores instead.
    """
    h, ranks = vector(part, "values", len(menus)), integers(part["ranks"], len(menus))
    for state in reached(menus, start):
        for pair in menus[state]:
            score = pair.cost + pair.drift(state, h)
            require(side * score <= 0, f"the values do not bound the total in state {state}")
            steps = [ranks[target] - ranks[state] for target in pair.moves]
            if score > 0 or any(step < 0 for step in steps):
                continue
            require(pair.cost == 0 and not any(steps), f"the process may never end from state {state}")
            require(side * h[state] >= 0, f"the value of state {state} ignores that resting there is free")
    return at_start(start, h)


def staged_bounds(table: FiniteModel, instance: dict[str, Any], part: dict[str, Any]) -> Bounds:
    """A finite horizon. The values of a stage are out by at most its worst score more than the next's."""
    (count,), size = integers([instance["stages"]], 1), len(table.menus)
    if not 0 <= count * len(instance["rows"]) <= STAGED_ROW_LIMIT:
        raise Malformed(f"its stages times its rows pass the limit of {STAGED_ROW_LIMIT:,}")
    values, policy = vector(part, "values", count * size), integers(part["policy"], count * size)
    later = table.terminal
    require(len(later) == size, f"there are {len(later)} terminal costs for {size} states")
    below = above = Fraction(0)
    for stage in reversed(range(count)):
        own = slice(stage * size, (stage + 1) * size)
        h, chosen, least, most = values[own], following(table.menus, policy[own]), [], []
        for state, menu in enumerate(table.menus):
            staying = (1 - table.discount) * later[state] - h[state]
            for pair in menu:
                least.append(pair.cost + pair.drift(state, later) + staying)
                most += least[-1:] if pair is chosen[state][0] else []
        below += min(Fraction(0), *least)
        above += max(Fraction(0), *most)
        later = h
    return at_start(table.start, later) + below, at_start(table.start, later) + above


def optimum_bound(table: FiniteModel, instance: dict[str, Any], part: dict[str, Any]) -> Fraction:
    """A lower bound on the cost of every policy, under the instance's criterion."""
    if "total" in instance:
        return total_bound(table.menus, table.start, part, -1)
    return (staged_bounds(table, instance, part) if "stages" in instance else long_run_bounds(table, part))[0]


def policy_bound(table: FiniteModel, instance: dict[str, Any], part: dict[str, Any]) -> Fraction:
    """An upper bound on the cost of the part's policy, under the instance's criterion."""
    if "stages" in instance:
        return staged_bounds(table, instance, part)[1]
    chosen = following(table.menus, part["policy"])
    if "total" in instance:
        return total_bound(chosen, table.start, part, 1)
    return long_run_bounds(table._replace(menus=chosen), part, reached(chosen, table.start))[1]


def table_bounds(certificate: dict[str, Any]) -> Bounds:
    instance = certificate["instance"]
    table = read_table(instance)
    if "total" in instance:
        lower = optimum_bound(table, instance, certificate["below"])
        upper = policy_bound(table, instance, certificate["above"])
    elif "stages" in instance:
        lower, upper = staged_bounds(table, instance, certificate["finite"])
    else:
        lower, upper = long_run_bounds(table, certificate["finite"])
    return (lower, upper) if table.sign > 0 else (-upper, -lower)
