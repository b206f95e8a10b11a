"""A user's own MDP as a system: it is its own finite MDP, so nothing is truncated."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from hashlib import sha256
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, InstanceOf, model_validator

from lpmdp.base.parameters import Number
from lpmdp.base.paths import assign
from lpmdp.base.statements import TableStatement
from lpmdp.base.system import System
from lpmdp.errors import InputError
from lpmdp.mdp.criteria import TOTAL, Criterion, Stages
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.stages import END, unroll
from lpmdp.mdp.states import Coordinates, Floats
from lpmdp.presentation import Block, Table
from lpmdp.rules.decisions import Decisions, as_batch, only_in
from lpmdp.rules.listed import from_policy
from lpmdp.rules.rule import Rule
from lpmdp.simulation.sampling import Observations, Sampling
from lpmdp.systems.table import arrays, entries, sources
from lpmdp.systems.table.columns import TERMINAL
from lpmdp.systems.table.dynamics import TableDynamics
from lpmdp.systems.table.gymnasium import from_environment
from lpmdp.systems.table.horizon import StagedReading, terminal_values, without_terminal_column
from lpmdp.systems.table.instants import taking_time
from lpmdp.systems.table.prepare import Changes, prepare
from lpmdp.systems.table.reading import TableReading
from lpmdp.systems.table.rows import Rows, finite_mdp, nowhere
from lpmdp.systems.table.starts import started, state_named
from lpmdp.systems.table.statement import quote
from lpmdp.truncation.base import Goal, Truncation

DISCOUNT_NAMES = ("discount", "gamma", "beta")
MISTAKEN_MEASURES = {
    **dict.fromkeys(TERMINAL, "To pay it after the last stage, give --stages."),
    **dict.fromkeys((*DISCOUNT_NAMES, "discount_factor"), "To discount, give --discount-factor."),
    "discount_rate": "To discount, give --discount-rate.",
    **dict.fromkeys(("start", "initial"), "To choose the start, give --start."),
}
"""Columns that look as if they set the criterion or the start, and how to do that."""


class MDP(System):
    """Any finite MDP. Build one with `lpmdp.load("table.csv")` or a constructor below.

    Each constructor takes `discount_factor` (discrete time), `discount_rate` (continuous time), `total`,
    `stages`, `constraints`, `start`, `until` and `rescale`. By default the criterion is long-run average
    cost. `start` is a state, chances by state, or an array of chances.
    """

    reading_type = TableReading
    can_end = True
    model: Literal["table"] = "table"
    finite: Annotated[InstanceOf[FiniteMDP], Field(exclude=True, repr=False)]
    rows: Annotated[InstanceOf[Rows], Field(exclude=True, repr=False)]
    """As they are solved."""
    changes: Annotated[InstanceOf[Changes], Field(exclude=True, repr=False)]
    start: Annotated[Any, Field(exclude=True)] = None
    """The label of the start state, or chances by label, if a start was chosen."""
    discount_factor: Annotated[Number, Field(ge=0, le=1)] | None = None
    terminal_cost: dict[Any, Number] | None = None
    """Over stages: what some states cost after the last one. A column of this name does the same."""
    terminal_reward: dict[Any, Number] | None = None

    @classmethod
    def _from_rows(cls, rows: Rows, rescale: bool = False, until: Any = None, **options: Any) -> Self:
        if not isinstance(rescale, bool | np.bool_):
            raise InputError(f"rescale must be true or false, got {rescale!r:.60}.")
        rows, changes = prepare(rows, rescale, until)
        if until is not None and not {"discount_factor", "discount_rate", "stages"} & set(options):
            options["total"] = True
        return cls.from_dict({**options, "finite": finite_mdp(rows), "rows": rows, "changes": changes})

    @classmethod
    def from_transitions(cls, transitions: Any, columns: Sequence[str] | None = None, **options: Any) -> Self:
        """From rows like those of a CSV table, with any hashable labels.

        A data frame, dicts and named tuples are read by name. Plain tuples have the header `columns`, by
        default (state, action, next_state, probability, cost).
        """
        return cls._from_rows(sources.labelled(transitions, columns), **options)

    @classmethod
    def explore(
        cls,
        start: Hashable,
        step: Callable[[Any], Iterable[Any]],
        columns: Sequence[str] | None = None,
        *,
        limit: int = 1_000_000,
        **options: Any,
    ) -> Self:
        """From every state that `start` can reach, up to `limit`. `step(state)` yields that state's rows."""
        return cls._from_rows(sources.explored(start, step, columns, limit), **options)

    @classmethod
    def from_quantecon(
        cls,
        rewards: Any,
        transitions: Any,
        *,
        state_indices: Any = None,
        action_indices: Any = None,
        maximise: bool = True,
        **options: Any,
    ) -> Self:
        """From R[s, a] and Q[s, a, s'], or with indices from R[pair] and Q[pair, s'], dense or sparse."""
        return cls._from_rows(
            arrays.quantecon(rewards, transitions, state_indices, action_indices, maximise), **options
        )

    @classmethod
    def from_mdptoolbox(
        cls, transitions: Any, rewards: Any, *, maximise: bool = True, **options: Any
    ) -> Self:
        """From P[a][s, s'], dense or sparse, and R[s], R[s, a] or R[a][s, s']."""
        return cls._from_rows(arrays.mdptoolbox(transitions, rewards, maximise), **options)

    @classmethod
    def from_gymnasium(cls, environment: Any, **options: Any) -> Self:
        """From a Gymnasium environment that has a table `P`, or from that table. Rewards are maximised."""
        rows, options["start"] = from_environment(environment, options)
        return cls._from_rows(rows, **options)

    @model_validator(mode="before")
    @classmethod
    def _built_and_started(cls, fields: Any) -> Any:
        if not isinstance(finite := fields.get("finite"), FiniteMDP):
            raise ValueError(
                "a table is read from its own file, or built by a constructor such as MDP.from_transitions"
            )
        if name := next((name for name in DISCOUNT_NAMES if name in fields), None):
            raise ValueError(f"{name} is not a known key. {_discount_advice(finite.time)}")
        if fields.get("start") is None:
            return fields
        finite, start = started(finite, fields["start"])
        return {**fields, "finite": finite, "start": start}

    @model_validator(mode="after")
    def _rows_fit_the_criterion(self) -> Self:
        if self.changes.needs_ending and self.criterion.has_gain:
            raise ValueError(
                f"{self.changes.needs_ending} If the process ends there, use --total (total=True in Python) "
                "or a discount: average cost has no ending"
            )
        if self.changes.borrowed and any(callable(constraint.measure) for constraint in self.constraints):
            raise ValueError(
                "where decisions take no time, a constraint's measure cannot be a function. Make it a column"
            )
        return self

    @model_validator(mode="after")
    def _discount_fits_the_time(self) -> Self:
        time = self.finite.time
        if time == "semi-Markov" and (self.discount_rate or self.discount_factor is not None):
            raise ValueError(
                "discounting a semi-Markov model needs more than mean durations. Give rates instead"
            )
        if time == "discrete" and self.discount_rate:
            raise ValueError(
                "this model runs in discrete time, so it takes a discount factor, not a discount rate"
            )
        if time == "continuous" and self.discount_factor is not None:
            raise ValueError(
                "this model runs in continuous time, so it takes a discount rate, not a discount factor"
            )
        if self.stages and time != "discrete":
            raise ValueError(
                f"stages count the steps of a model in discrete time, and this one is {time}. "
                "Give probabilities per step, or use total"
            )
        return self

    @model_validator(mode="after")
    def _terminal_values_fit(self) -> Self:
        if self.stages:
            self.terminal()
        elif name := next((name for name in TERMINAL if getattr(self, name) is not None), None):
            raise ValueError(f"{name} is paid after the last stage. Give stages, or leave it out")
        return self

    def terminal(self) -> Floats | None:
        """What each state costs or earns after the last stage, if any does."""
        return terminal_values(self.finite, self.rows, dict(self))

    def reading_class(self, truncation: Truncation[Any]) -> type[TableReading]:
        return StagedReading if self.stages else TableReading

    @property
    def objective(self) -> str:
        return self.finite.objective

    @property
    def discount(self) -> float:
        return super().discount if self.discount_factor is None else 1 - self.discount_factor

    @property
    def criterion(self) -> Criterion:
        if self.discount_factor == 1 and not self.stages and self.finite.ended.any():
            return TOTAL
        return super().criterion

    def _mdp(self) -> FiniteMDP:
        if isinstance(self.criterion, Stages):
            return unroll(without_terminal_column(self.finite), self.criterion, self.terminal())
        # The loaded MDP keeps what it has cached.
        same = self.criterion == self.finite.criterion
        return self.finite if same else replace(self.finite, criterion=self.criterion)

    @property
    def dynamics(self) -> TableDynamics:
        return TableDynamics(self._mdp(), self.finite)

    def is_stable(self) -> bool:
        return True

    def truncate(self, goal: Goal, like: Truncation[Any] | None = None) -> Truncation[Self]:
        return Truncation(self, self._mdp(), goal)

    def statement(self, mdp: FiniteMDP) -> TableStatement:
        return quote(self.changes, mdp, self.to_dict())

    def discounted(self, rate: float | None = None, factor: float | None = None) -> System:
        if rate is None and factor is None:
            return self
        return self.replace(discount_rate=rate or None, discount_factor=factor, total=None)

    def differentiable(self) -> dict[str, tuple[str, float]]:
        return {}

    def with_parameters(self, changes: Mapping[str, Any]) -> Self:
        """A copy with keys changed, or entries such as "cost[worn, keep]" under `sensitivity`'s names."""
        own, of_keys = entries.split(changes)
        keys = assign(self.model_dump(exclude_none=True), of_keys)
        numbers, name = entries.numbers_for(self.finite, own), f"terminal_{self.objective}"
        if ends := {entry.state: x for entry, x in numbers.items() if entry.action is None}:
            states = self.finite.states
            ends = {state_named(states, label, name): x for label, x in keys.get(name, {}).items()} | ends
            keys[name] = {states[state]: x for state, x in ends.items()}
        if numbers := {entry: x for entry, x in numbers.items() if entry.action is not None}:
            keys |= self._with_entries(numbers)
        return self.replace(**keys)

    def _with_entries(self, numbers: Mapping[entries.Entry, float]) -> dict[str, Any]:
        """The fields that hold the table."""
        before = self.changes.rescaled(self.rows)
        changed = entries.changed_rows(replace(before, place=nowhere), self.finite, numbers)
        given = replace(changed, place=before.place)
        rows, borrowed = taking_time(given)
        changes = replace(self.changes, given=given, borrowed=borrowed)
        return {"finite": finite_mdp(rows), "rows": rows, "changes": changes}

    def paths(self) -> list[str]:
        return [*super().paths(), *entries.entry_names(self.finite)]

    def require_path(self, path: str) -> None:
        if entries.is_entry(path):
            entries.Entry.named(self.finite, path)
        else:
            super().require_path(path)

    def fingerprint(self) -> str:
        mdp = self.finite
        arrays = (
            mdp.offsets,
            mdp.cost,
            mdp.matrix.indptr,
            mdp.matrix.indices,
            mdp.matrix.data,
        )
        digest = sha256(f"{super().fingerprint()} {mdp.start} {mdp.sign} {list(mdp.measures)}".encode())
        random_start = [] if mdp.start_chances is None else [mdp.start_chances]
        for array in (*arrays, *map(mdp.measure, mdp.measures), *random_start):
            digest.update(array.tobytes())
        return digest.hexdigest()

    def action_labels(self) -> tuple[Hashable, ...]:
        return (*self.finite.action_labels, END) if self.stages else self.finite.action_labels

    def notes(self) -> list[str]:
        mdp, notes = self.finite, [*super().notes(), *self.rows.notes]
        notes += [
            f"The column {name} is only a measure here. {remedy}"
            for name, remedy in MISTAKEN_MEASURES.items()
            if name in mdp.measures and not (self.stages and name in TERMINAL)
        ]
        if mdp.ended[mdp.starts].all() and not mdp.ended.all():
            notes.append(
                f"The process has already ended in its start state, {mdp.states[mdp.start]!r}. "
                "Give another with --start (start= in Python)."
            )
        return notes

    def points(self, mdp: FiniteMDP) -> Coordinates:
        return tuple(TableDynamics(mdp, self.finite).points(np.arange(mdp.size)))

    def state_labels(self, points: Coordinates) -> list[Any]:
        labels = [self.finite.states[number] for number in points[-1].tolist()]
        return list(zip(points[0].tolist(), labels, strict=True)) if self.stages else labels

    def decide(self, rule: Rule[Any], points: Coordinates) -> Decisions:
        # The user gave the ends no action, so their rule has none.
        states, ends = as_batch(points), [self.finite.states.index(end) for end in self.changes.ends]
        due = ~np.isin(states[-1], ends)
        assert rule.decide is not None
        return only_in(due & (states[0] < self.stages) if self.stages else due, rule.decide, states, 1)

    def adopt(self, rule: Rule) -> Rule:
        if rule.source is None or not isinstance(rule.system, MDP):
            raise InputError("The policy belongs to another kind of model. Solve this model instead.")
        if rule.source.mdp.criterion.stages not in (None, 0, self.stages):
            raise InputError("The policy was made for another number of stages. Solve this model instead.")
        # Go by the labels, since another table may list its states in another order.
        return self.rule_from(rule.name, from_policy(self, rule.source))

    def simulate(self, rule: Rule, sampling: Sampling) -> Observations:
        from lpmdp.simulation.chains import simulate

        return simulate(self.policy(rule, self._mdp()), sampling)

    def blocks(self) -> list[Block]:
        mdp = self.finite
        facts: dict[str, Any] = {"states": mdp.size, "state-action pairs": len(mdp.cost), "time": mdp.time}
        facts |= {"objective": "minimise cost" if mdp.sign > 0 else "maximise reward"}
        start = mdp.states[mdp.start] if len(mdp.starts) == 1 else f"at random, among {len(mdp.starts):,}"
        facts |= {"start state": start, "actions": int(np.unique(mdp.actions).size)}
        return [Table("Model: table", ("parameter", "value"), [*facts.items(), *self.parameters().items()])]


def _discount_advice(time: str) -> str:
    if time == "discrete":
        return "This model runs in discrete time, so give discount_factor, the factor per step"
    if time == "continuous":
        return "This model runs in continuous time, so give discount_rate: -ln(factor) per unit of time"
    return "Discounting a semi-Markov model needs more than mean durations: give rates and discount_rate"
