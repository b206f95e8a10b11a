"""A table's numbers by name, as `sensitivity` lists them and as `--set`, `sweep` and `generate` change them.

    cost[s, a], reward[s, a]    the pair's mean for a step or, in continuous time, for a unit of time
    probability[s, a, t]        in discrete time. The probability of staying in s takes up any change
    rate[s, a, t]               in continuous time. In a semi-Markov model, probability over mean duration
    terminal_cost[s], terminal_reward[s]

What a row pays stays with that row, so a change of its probability or rate also changes the pair's mean.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from lpmdp.errors import InputError, brief, suggestion
from lpmdp.mdp.model import FiniteMDP, row_entries
from lpmdp.mdp.rounding import SUM_TOLERANCE
from lpmdp.mdp.states import Floats, Ints
from lpmdp.systems.table.columns import TERMINAL
from lpmdp.systems.table.labels import TableLabels
from lpmdp.systems.table.rows import TIMING, Rows

_NAME = re.compile(r"(cost|reward|probability|rate|terminal_cost|terminal_reward)\s*\[(.*)\]", re.DOTALL)
DIGITS = 14
"""A number that follows from a change is rounded to these, so that a file shows 0.3 for 1 - 0.7."""


def is_entry(path: str) -> bool:
    return bool(_NAME.fullmatch(path))


def split(changes: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The changes to a table's entries, and those to its keys."""
    own = {path: value for path, value in changes.items() if is_entry(path)}
    return own, {path: value for path, value in changes.items() if path not in own}


def weight_of(mdp: FiniteMDP) -> str:
    return "probability" if mdp.time == "discrete" else "rate"


def pair_name(mdp: FiniteMDP, pair: int) -> str:
    return f"{mdp.states[mdp.owners[pair]]}, {mdp.action_labels[mdp.actions[pair]]}"


def entry_names(mdp: FiniteMDP) -> Iterator[str]:
    for pair in range(len(mdp.cost)):
        yield f"{mdp.objective}[{pair_name(mdp, pair)}]"
        for target, _ in row_entries(mdp.transitions, pair):
            yield f"{weight_of(mdp)}[{pair_name(mdp, pair)}, {mdp.states[target]}]"
    yield from (f"terminal_{mdp.objective}[{state}]" for state in mdp.states)


@dataclass(frozen=True)
class Entry:
    """A terminal value has no action, and only a move has a target."""

    state: int
    action: int | None = None
    target: int | None = None

    @classmethod
    def named(cls, mdp: FiniteMDP, path: str) -> "Entry":
        match = _NAME.fullmatch(path)
        assert match is not None
        states, actions = mdp.states, TableLabels(mdp.action_labels)
        forms = {
            mdp.objective: (states, actions),
            weight_of(mdp): (states, actions, states),
            f"terminal_{mdp.objective}": (states,),
        }
        if match[1] not in forms:
            raise InputError(
                f"The table has no entry {path!r}. Its entries are {mdp.objective}[STATE, ACTION] and "
                f"{weight_of(mdp)}[STATE, ACTION, NEXT_STATE]."
            )
        for numbers in _readings(match[2].split(","), forms[match[1]]):
            found = cls(*numbers)
            own = mdp.actions[mdp.offsets[found.state] : mdp.offsets[found.state + 1]]
            if mdp.time == "discrete" and found.target == found.state:
                raise InputError(
                    f"{path} is the probability of staying, which is what the others leave. Change those."
                )
            if found.action is None or found.action in own:
                return found
        alike = (name for name in entry_names(mdp) if name.startswith(f"{match[1]}["))
        known = list(islice(alike, 2000))
        raise InputError(f"The table has no entry {path!r}. {suggestion(path, known)}")


def _readings(parts: list[str], sets: tuple[Any, ...]) -> Iterator[tuple[int, ...]]:
    """Each way to read the parts as one label from each set. A label may itself hold commas."""
    if not (sets or parts):
        yield ()
    for count in range(1, len(parts) + 1) if sets else ():
        with suppress(KeyError):
            number = sets[0].index(",".join(parts[:count]).strip())
            yield from ((number, *rest) for rest in _readings(parts[count:], sets[1:]))


def numbers_for(mdp: FiniteMDP, changes: Mapping[str, Any]) -> dict[Entry, float]:
    found: dict[Entry, float] = {}
    for path, value in changes.items():
        if (entry := Entry.named(mdp, path)) in found:
            raise InputError(f"{path} is given twice, in two spellings. Keep one.")
        if isinstance(value, bool) or not isinstance(value, Real) or not abs(float(value)) < 1e100:
            raise InputError(f"{path} must be a finite number, got {brief(value)}.")
        if entry.target is not None and float(value) < 0:
            raise InputError(f"{path} must not be negative, got {float(value):g}.")
        found[entry] = float(value)
    return found


def changed_rows(rows: Rows, mdp: FiniteMDP, changes: Mapping[Entry, float]) -> Rows:
    """Rows, whose probabilities sum to 1, with other costs, probabilities or rates."""
    for state, action in dict.fromkeys((entry.state, entry.action) for entry in changes):
        own = {e.target: x for e, x in changes.items() if (e.state, e.action) == (state, action)}
        moves = {target: size for target, size in own.items() if target is not None}
        assert action is not None
        if moves:
            rows = _with_moves(rows, state, action, moves, mdp.time)
        if None in own:
            rows = _with_payoff(rows, state, action, own[None], mdp.objective)
    return rows


def _of_pair(rows: Rows, state: int, action: int) -> Ints:
    return np.flatnonzero((rows.states == state) & (rows.actions == action))


def _weights(rows: Rows) -> Floats:
    return rows.numbers["rate" if "rate" in rows.numbers else "probability"]


def _duration(rows: Rows, own: Ints) -> float:
    """The mean for a pair, if the table has durations."""
    return float(_weights(rows)[own] @ rows.numbers["duration"][own]) if "duration" in rows.numbers else 1.0


def _setting(rows: Rows, own: Ints, column: str, values: Any) -> Rows:
    numbers = rows.numbers.get(column, np.zeros(len(rows.states))).astype(float)
    numbers[own] = values
    return replace(rows, numbers={**rows.numbers, column: numbers})


def _with_row(rows: Rows, state: int, action: int, target: int, time: str) -> Rows:
    """With a row to `target`. A new one pays the mean of the pair's others or, beside rates, nothing."""
    own = _of_pair(rows, state, action)
    if target in rows.targets[own]:
        return rows
    weights, new = _weights(rows)[own], own[-1:] + 1
    longer = rows.only(np.insert(np.arange(len(rows.states)), new, own[-1]))
    longer.targets[new] = target
    for name, values in rows.numbers.items():
        if name in ("probability", "rate"):
            longer.numbers[name][new] = 0.0
        elif not (name in TIMING or name in TERMINAL or rows.accrues(name)):
            longer.numbers[name][new] = _tidy(float(weights @ values[own])) if time == "discrete" else 0.0
    return longer


def _with_moves(rows: Rows, state: int, action: int, moves: dict[int, float], time: str) -> Rows:
    own = _of_pair(rows, state, action)
    if not (duration := _duration(rows, own)):
        raise InputError(f"{rows.describe(own[0])}: this decision takes no time, so it has no rates.")
    if time == "discrete":
        others = ~np.isin(rows.targets[own], [state, *moves])
        leaving = float(_weights(rows)[own][others].sum()) + sum(moves.values())
        if leaving > 1 + SUM_TOLERANCE:
            name = f"{rows.state_labels[state]}, {rows.action_labels[action]}"
            raise InputError(
                f"The probabilities of leaving, probability[{name}, ...], would sum to {leaving:.6g}. Only "
                "that of staying gives way, so lower another of them too."
            )
        staying = max(round(1 - leaving, DIGITS), 0.0)
        moves = moves | ({state: staying} if staying or state in rows.targets[own] else {})
    for target in moves:
        rows = _with_row(rows, state, action, target, time)
    own = _of_pair(rows, state, action)
    rates = _weights(rows)[own] / duration
    for target, size in moves.items():
        # Several rows to one state keep their proportions.
        alike = rows.targets[own] == target
        shares = rates[alike] if rates[alike].any() else np.ones(alike.sum())
        rates[alike] = size * (shares / shares.sum())
    if time != "semi-Markov":
        return _setting(rows, own, "probability" if time == "discrete" else "rate", rates)
    if not rates.any():
        raise InputError(f"{rows.describe(own[0])}: with no rate left it would last for ever. Keep one.")
    return _setting(_setting(rows, own, "probability", rates / rates.sum()), own, "duration", 1 / rates.sum())


def _with_payoff(rows: Rows, state: int, action: int, payoff: float, objective: str) -> Rows:
    """Every row of the pair changes by the same amount."""
    own = _of_pair(rows, state, action)
    weights, duration = _weights(rows)[own], _duration(rows, own)
    # Where some decisions take no time, each pair's payoff is for one decision, and not for a unit of time.
    has_instants = "duration" in rows.numbers and not np.all(
        np.bincount(rows.pairs()[1], _weights(rows) * rows.numbers["duration"])
    )
    span = 1.0 if has_instants else duration
    effects = {objective: weights / span}
    if rows.accrues(accruing := f"{objective}_rate"):
        effects = {accruing: np.full(len(own), duration / span / len(own))} | effects
    now = sum(effect @ rows.numbers[name][own] for name, effect in effects.items() if name in rows.numbers)
    column = max(effects, key=lambda name: (effects[name].any(), name in rows.numbers))
    before = rows.numbers[column][own] if column in rows.numbers else np.zeros(len(own))
    after = before + (payoff - now) / effects[column].sum()
    return _setting(rows, own, column, [_tidy(x, max(abs(x), abs(float(now)))) for x in after.tolist()])


def _tidy(number: float, size: float = 0.0) -> float:
    """Without the rounding error of a sum whose terms are of this `size`."""
    size = size or abs(number)
    return round(float(number), DIGITS - 1 - int(np.floor(np.log10(size)))) + 0.0 if size else 0.0


def paid_by_moves(rows: Rows, mdp: FiniteMDP, prices: Mapping[str, float]) -> csr_array:
    """Pairs by next states: the slope of a pair's mean payoff in each probability or rate.

    The payoff is the sum of the columns in `prices`, each at its price.
    """
    paid = [price * rows.numbers[name] for name, price in prices.items() if not rows.accrues(name)]
    amounts, weights, pair = sum(paid, np.zeros(len(rows.states))), _weights(rows), rows.pairs()[1]
    keys, move = np.unique(pair.astype(np.int64) * mdp.size + rows.targets, return_inverse=True)
    shares = np.where(np.bincount(move, weights)[move] > 0, weights, 1.0)
    means, (pairs, targets) = (
        np.bincount(move, shares * amounts) / np.bincount(move, shares),
        divmod(keys, mdp.size),
    )
    if mdp.time == "discrete":
        staying, stays = np.bincount(pair, weights * amounts), targets == mdp.owners[pairs]
        staying[pairs[stays]] = means[stays]
        means -= staying[pairs]
    return csr_array((means, (pairs, targets)), shape=(len(mdp.cost), mdp.size))
