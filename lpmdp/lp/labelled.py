"""The sets and data of an MDP in Pyomo, under the user's labels, and sums over its pairs."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import ConcreteModel, Param, Reals, Set, value

from lpmdp.errors import InputError, brief, suggestion
from lpmdp.lp.model import dot
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.states import Floats


class _Uncopied:
    """Holds something that a clone of the model may share."""

    def __init__(self, item: Any) -> None:
        self.item = item

    def __deepcopy__(self, memo: Any) -> "_Uncopied":
        return self


class LabelledModel(ConcreteModel):
    """A Pyomo model with the sets `states`, `actions` and `pairs`. See docs/reference/extending.md."""

    def __getattr__(self, name: str) -> Any:
        """`moves` and `rate` are built when they are first used, since they may have millions of members."""
        if name not in ("moves", "rate") or "_mdp" not in vars(self):
            return super().__getattr__(name)
        moves = self._mdp.item.matrix.tocoo()
        with PauseGC():
            if name == "moves":
                pairs, states = list(self.pairs), _keys(list(self.states))
                keys = [pairs[k] + states[s] for k, s in zip(moves.row, moves.col, strict=True)]
                self.add_component(name, Set(initialize=keys, dimen=len(pairs[0]) + len(states[0])))
            else:
                rates = dict(zip(self.moves, moves.data.tolist(), strict=True))
                self.add_component(name, Param(self.moves, initialize=rates, within=Reals))
        return self.component(name)

    def expected(self, function: Callable[..., Any]) -> Any:
        """The mean of a function of the pair or, if the process ends, its total: a measure of your own.

        Its parameters are any of the model's variables and decisions, `state` and `action`, by name.
        """
        mdp = self._mdp.item
        return dot(mdp.counted(on_pairs(mdp, function)) / mdp.criterion.span, list(self.occupation.values()))

    def pairs_where(self, condition: Callable[..., Any]) -> list[Any]:
        """The members of `pairs` in which a function, written as for `expected`, is true."""
        holds = on_pairs(self._mdp.item, condition) != 0
        return [pair for pair, is_kept in zip(self.pairs, holds.tolist(), strict=True) if is_kept]

    def actions_in(self, *state: Any) -> list[Any]:
        """The members of `actions` that a member of `states` allows."""
        mdp = self._mdp.item
        number = self.states.ord(state[0] if len(state) == 1 else state) - 1
        return [
            self.actions.at(code + 1)
            for code in mdp.actions[slice(*mdp.offsets[number : number + 2])].tolist()
        ]


def labelled(mdp: FiniteMDP, with_data: bool) -> Any:
    """`with_data` adds the costs, which a model that is only written to a file does not need."""
    states, actions = _keys(list(mdp.states)), _keys(mdp.action_labels)
    pairs = [states[s] + actions[a] for s, a in zip(mdp.owners.tolist(), mdp.actions.tolist(), strict=True)]
    with PauseGC():
        model = LabelledModel()
        model._mdp = _Uncopied(mdp)
        model.states = Set(initialize=[key if len(key) > 1 else key[0] for key in states])
        model.actions = Set(initialize=[key if len(key) > 1 else key[0] for key in actions])
        model.pairs = Set(initialize=pairs)
        if with_data:
            costs = (mdp.sign * mdp.own_cost() + 0.0).tolist()
            model.cost_rate = Param(
                model.pairs, initialize=dict(zip(pairs, costs, strict=True)), within=Reals
            )
    return model


def _keys(labels: Iterable[Any]) -> list[tuple[Any, ...]]:
    keys = [label if isinstance(label, tuple) else (label,) for label in labels]
    # Pyomo flattens nested tuples and wants one length, so any other label goes by its text.
    simple = all(isinstance(part, int | float | str) for key in keys for part in key)
    if simple and len({len(key) for key in keys}) == 1 and len(set(keys)) == len(keys) and keys[0]:
        return keys
    return [(repr(label),) for label in labels]


def on_pairs(mdp: FiniteMDP, function: Callable[..., Any]) -> Floats:
    """A user's function on every pair. In a state that has ended it is 0."""
    if not callable(function):
        raise InputError(
            "Give a function of the model's variables, such as lambda state, action: ..., got "
            f"{brief(function)}."
        )
    labels = list(mdp.states)
    states = [_by_name(mdp.states.columns, mdp.states.cells(label)) for label in labels]
    states = [{"state": mdp.states.named(k), **own} for k, own in enumerate(states)]
    actions = [
        {"action": label, **_by_name(mdp.action_columns, mdp.action_cells(code))}
        for code, label in enumerate(mdp.action_labels)
    ]
    known = [name for name in (*states[0], *actions[0]) if name.isidentifier()]
    names = []
    for name, parameter in inspect.signature(function).parameters.items():
        if name in known:
            names.append(name)
        elif parameter.default is parameter.empty:
            raise InputError(
                f"The function's parameter {name} is not in this model. {suggestion(name, known)}"
            )
    values = np.zeros(len(mdp.cost))
    for pair in np.flatnonzero(mdp.counted(np.ones(len(values)))).tolist():
        cells = states[mdp.owners[pair]] | actions[mdp.actions[pair]]
        found = function(**{name: cells[name] for name in names})
        if getattr(found, "is_potentially_variable", bool)() or not np.isfinite(found := float(value(found))):
            raise InputError(
                f"The function must give a finite number, got {found} in state {cells['state']!r}. "
                "A product of the occupation and another variable is not linear."
            )
        values[pair] = found
    return values


def _by_name(columns: tuple[str, ...], cells: tuple[Any, ...]) -> dict[str, Any]:
    """The members of a set come together: stock[A] and stock[B] as one table, stock."""
    named: dict[str, Any] = {}
    for column, cell in zip(columns, cells, strict=True):
        name, bracket, index = column.removesuffix("]").partition("[")
        if bracket:
            members = tuple(
                int(own) if own.lstrip("-").isdigit() else own for own in index.replace(", ", ",").split(",")
            )
            named.setdefault(name, {})[members if len(members) > 1 else members[0]] = cell
        else:
            named[column] = cell
    return named
