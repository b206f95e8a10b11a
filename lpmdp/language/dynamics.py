"""What both kinds of model do on a batch of states: actions, rules, and errors that name a state."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from itertools import chain
from math import ceil, floor
from typing import Any, NoReturn, Protocol

import numpy as np

from lpmdp.errors import InputError, TooLargeError
from lpmdp.language.declaration import ENDS, Declaration
from lpmdp.language.nodes import Values, variable
from lpmdp.language.scope import DRAW, Expression
from lpmdp.language.variables import LARGEST, SLACK, Variable
from lpmdp.mdp.chunks import CHUNK, Overflow, ragged
from lpmdp.mdp.dynamics import NO_ACTION, Axis, Dynamics
from lpmdp.mdp.stages import END
from lpmdp.mdp.states import Batch, Floats, Ints, Mask

ACTION_LIMIT = 10_000
"""The most actions in one state, before `allowed` is applied."""


class Timed(Protocol):
    """What is asked of a model's durations, whatever its kind."""

    @property
    def is_exact(self) -> bool: ...

    @property
    def running(self) -> Sequence[Any]: ...


class DeclaredDynamics(Declaration, Dynamics):
    """The actions and rules of a declaration. Each kind of model adds its moves and costs."""

    durations: Timed | None = None
    """None unless some event has a duration."""

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds only the declaration, which is read again."""
        return type(self), (self.expanded, self.criterion)

    # Values on a batch

    def values(self, states: Batch, actions: Batch | None = None) -> Values:
        given = {v.stored: column.astype(float) for v, column in zip(self.variables, states, strict=True)}
        if actions is not None:
            given |= {
                v.stored: column.astype(float) for v, column in zip(self.decisions, actions, strict=True)
            }
        return Values(states.shape[1], given)

    def finite(self, expression: Expression, known: Values, where: Mask | None = None) -> Floats:
        """An expression's values, which must be finite `where` they are used. Elsewhere they are 0."""
        values = known[expression.node]
        if where is not None:
            values = np.where(where, values, 0.0)
        if not np.isfinite(values).all():
            row = int(np.argmin(np.isfinite(values)))
            remedy = (
                "Guard it with A if CONDITION else B." if expression.node.names else "Check the parameters."
            )
            self.fail(expression, known, row, known.failure(expression.node, row), remedy)
        return values

    def stored(
        self, target: Variable, expression: Expression, known: Values, rows: Ints | None = None
    ) -> Floats:
        """A variable's new values, in some rows or in all, as the whole numbers that stand for them."""
        values = known[expression.node] if rows is None else known[expression.node][rows]
        stored = target.store(values)
        if np.isnan(stored).any():
            bad = int(np.argmax(np.isnan(stored)))
            row = bad if rows is None else int(rows[bad])
            self.finite(expression, known, np.arange(known.size) == row)
            self.fail(expression, known, row, *target.refusal(values[bad], self.labels))
        return stored

    def fail(self, expression: Expression, known: Values, row: int, cause: str, remedy: str) -> NoReturn:
        source = expression.source
        raise InputError(
            f"{source.key}: {cause} {self.situation(known, row)}. {remedy}\n    {source.shown()}"
        )

    def situation(self, known: Values, row: int) -> str:
        """The state, and the action and the draws as far as they are known, in words."""

        hidden = {axis.name for axis in self.axes if axis.is_hidden}

        def listed(variables: Sequence[Variable]) -> str:
            given = [v for v in variables if v.stored in known.given and v.name not in hidden]
            return ", ".join(f"{v.name} = {v.label(int(known[v.stored][row]))!r}" for v in given)

        draws = [
            name for name, role in self.scope.roles.items() if role == DRAW and variable(name) in known.given
        ]
        drawn = ", ".join(f"{name} = {known[variable(name)][row]:g}" for name in draws)
        parts = {"in state": listed(self.variables), "under action": listed(self.decisions), "with": drawn}
        return " ".join(f"{word} ({text})" for word, text in parts.items() if text)

    # States and actions

    def ended(self, states: Batch) -> Mask:
        over = states[0] > self.criterion.stages if self.criterion.stages else super().ended(states)
        return (
            over if self.until is None else over | (self.finite(self.until, self.values(states), ~over) != 0)
        )

    def end_payoffs(self, states: Batch) -> Floats:
        """What `end_cost` less `end_reward` comes to in each state: 0 unless `until` holds there."""
        payoffs, known = np.zeros(states.shape[1]), self.values(states)
        if self.until is not None:
            in_time = states[0] <= self.criterion.stages if self.criterion.stages else None
            is_over = self.finite(self.until, known, in_time) != 0
            for key, expression in self.ends.items():
                payoffs += ENDS[key] * self.finite(expression, known, is_over)
        return payoffs

    def deciding(self, states: Batch) -> Mask:
        """The states in which a decision is taken."""
        going = ~self.ended(states)
        return going & (states[0] < self.criterion.stages) if self.criterion.stages else going

    def pairs(self, states: Batch) -> tuple[Ints, Batch]:
        deciding = self.deciding(states)
        owners = np.flatnonzero(deciding)
        known = self.values(states[:, owners])
        for k, (decision, ends) in enumerate(zip(self.decisions, self.ranges, strict=True)):
            low, high = self._ends(ends, known)
            low = np.broadcast_to(low, known.size)
            counts = np.maximum(high - low + 1, 0)
            self._require_few(np.bincount(owners, counts).astype(float), states)
            rows, places = ragged(counts.astype(np.intp))
            if not any(later.node.names for later in chain(*self.ranges[k + 1 :], self.allowed)):
                known = Values(known.size, {d.stored: known[d.stored] for d in self.decisions[:k]})
            owners, known = owners[rows], known.rows(rows, {decision.stored: low[rows] + places})
        for condition in self.allowed:
            rows = np.flatnonzero(self.finite(condition, known))
            owners, known = owners[rows], known.rows(rows)
        stuck = deciding & (np.bincount(owners, minlength=len(deciding)) == 0)
        if stuck.any():
            raise InputError(
                f"No action is allowed {self.situation(self.values(states), int(np.argmax(stuck)))}. "
                "Widen the decisions' ranges or loosen allowed, so that every state keeps one."
                + (" A decision that a duration reads cannot change until that ends." if self.held else "")
            )
        actions = np.array([known[d.stored] for d in self.decisions], dtype=np.int32)
        if deciding.all():
            return owners, actions
        idle = np.flatnonzero(~deciding)
        places = np.searchsorted(owners, idle)
        return np.insert(owners, places, idle), np.insert(actions, places, NO_ACTION, axis=1)

    def _ends(
        self, ends: Sequence[Expression], known: Values, where: Mask | None = None
    ) -> tuple[Floats, Floats]:
        """A decision's least and greatest value. One that is the same in every row is a single number."""
        low, high = (end.node.value if end.node.is_number else self.finite(end, known, where) for end in ends)
        return np.maximum(np.ceil(low - SLACK), -LARGEST), np.minimum(np.floor(high + SLACK), LARGEST)

    @property
    def action_axes(self) -> tuple[Axis, ...]:
        def fixed(end: Expression, rounded: Callable[[float], int], slack: float) -> int | None:
            return rounded(end.node.value + slack) if end.node.is_number else None

        return tuple(
            Axis(decision.name, fixed(low, ceil, -SLACK), fixed(high, floor, SLACK), decision.choices)
            for decision, (low, high) in zip(self.decisions, self.ranges, strict=True)
        )

    def _require_few(self, counts: Floats, states: Batch) -> None:
        if counts.max(initial=0) > ACTION_LIMIT:
            where = self.situation(self.values(states), int(np.argmax(counts)))
            raise TooLargeError(
                f"decisions: there are {counts.max():,.0f} actions or more {where}; the limit is "
                f"{ACTION_LIMIT:,}. Narrow the ranges, or count in larger units."
            )
        if counts.sum() > 16 * CHUNK:
            raise Overflow("decisions: too many actions at once. Narrow the ranges.")

    def is_allowed(self, states: Batch, actions: Batch) -> Mask:
        """Whether each state may take its action. A decision must be due in all of them."""
        known, allowed = self.values(states, actions), np.ones(states.shape[1], dtype=bool)
        for ends, chosen in zip(self.ranges, actions, strict=True):
            low, high = self._ends(ends, known, allowed)
            allowed &= (low <= chosen) & (chosen <= high)
        for condition in self.allowed:
            allowed &= self.finite(condition, known, allowed) != 0
        return allowed

    def nearest_actions(self, states: Batch, wanted: Batch) -> Batch:
        deciding = self.deciding(states)
        actions, due = np.where(deciding, wanted, NO_ACTION), np.flatnonzero(deciding)
        if len(barred := due[~self.is_allowed(states[:, due], wanted[:, due])]):
            actions[:, barred] = super().nearest_actions(states[:, barred], wanted[:, barred])
        return actions

    def with_holds(self, states: Batch, wanted: Batch) -> Batch:
        """The actions, in which each decision that a duration holds keeps its value."""
        known, actions = self.values(states, wanted), wanted.copy()
        for decision, kept in self.held.items():
            actions[self.decisions.index(decision)] = known[kept]
        return actions

    def require_allowed(self, rule: str, states: Batch, actions: Batch) -> None:
        """Refuse a rule's actions unless their states allow them."""
        if len(barred := np.flatnonzero(~self.is_allowed(states, actions))):
            state, action = states[:, barred[:1]], tuple(actions[:, barred[0]].tolist())
            choices = [repr(self.action_label(tuple(a))) for a in self.pairs(state)[1].T.tolist()]
            shown = choices if len(choices) <= 12 else [*choices[:3], "...", choices[-1]]
            raise InputError(
                f"Rule {rule} chooses {self.action_label(action)!r} {self.situation(self.values(state), 0)}, "
                f"where that is not allowed. Choose from {', '.join(shown)}."
            )

    def by_rule(self, name: str, levels: Mapping[str, float], states: Batch) -> Batch:
        """What a named rule decides in each state, at these levels."""
        fixed = {variable(level): np.float64(value) for level, value in levels.items()}
        known = Values(states.shape[1], {**self.values(states).given, **fixed})
        pairs = zip(self.decisions, self.rules[name].decide, strict=True)
        return np.array(
            [self.stored(decision, expression, known) for decision, expression in pairs], dtype=np.int32
        )

    def action_label(self, action: tuple[int, ...]) -> Hashable:
        if action[0] == NO_ACTION:
            return END
        labels = tuple(
            decision.label(stored) for decision, stored in zip(self.decisions, action, strict=True)
        )
        return labels[0] if len(labels) == 1 else labels
