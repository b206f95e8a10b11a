"""A user's own MDP as a system: it is its own finite MDP, so nothing is truncated."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from hashlib import sha256
from itertools import islice
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, InstanceOf, model_validator

from lpmdp.errors import InputError
from lpmdp.mdp.criteria import TOTAL, Criterion, Stages
from lpmdp.mdp.model import FiniteMDP, row_entries
from lpmdp.mdp.stages import unroll
from lpmdp.presentation import Block, Table
from lpmdp.systems.parameters import Number
from lpmdp.systems.paths import assign
from lpmdp.systems.reading import Reading
from lpmdp.systems.rule import Rule
from lpmdp.systems.sampling import Samples, Sampling
from lpmdp.systems.statements import TableStatement
from lpmdp.systems.system import System
from lpmdp.systems.table import sources
from lpmdp.systems.table.rows import Rows, by_number, finite_mdp
from lpmdp.systems.table.statement import quote
from lpmdp.systems.truncation import Goal, Truncation

SHOWN = 30
COLUMNS = ("state", "action", "next_state", "probability", "cost")


@dataclass(frozen=True, eq=False)
class TableReading(Reading[System]):
    def _states(self, count: int) -> Table:
        evaluation, mdp = self.evaluation, self.evaluation.mdp
        columns = {"value": mdp.sign * evaluation.values + 0.0, "probability": evaluation.occupation}
        columns |= {"gain": mdp.sign * evaluation.gain + 0.0} if mdp.criterion.has_gain else {}
        labels = [mdp.action_labels[code] for code in evaluation.policy.actions[:count]]
        rows = zip(
            islice(mdp.states, count), labels, *(c[:count].tolist() for c in columns.values()), strict=True
        )
        return Table("Policy", ["state", "action", *columns], list(rows))

    def derivatives(self) -> dict[str, tuple[float, float]]:
        """By the envelope theorem. Raising a probability lowers that of staying by as much."""
        evaluation, mdp = self.evaluation, self.evaluation.mdp
        used, values = evaluation.policy.selection.tocoo(), evaluation.priced.values
        shares = evaluation.occupation[used.row] * used.data * mdp.criterion.span
        noun, weight = (
            "cost" if mdp.sign > 0 else "reward",
            "probability" if mdp.time == "discrete" else "rate",
        )
        factor, found = 1 - mdp.criterion.discount if mdp.time == "discrete" else 1.0, {}
        for state, pair, share in zip(used.row.tolist(), used.col.tolist(), shares.tolist(), strict=True):
            name = f"{mdp.states[state]}, {mdp.action_labels[mdp.actions[pair]]}"
            found[f"{noun}[{name}]"] = mdp.sign * float(mdp.cost[pair]), share
            for target, size in row_entries(mdp.transitions, pair):
                slope = mdp.sign * factor * share * (values[target] - values[state])
                found[f"{weight}[{name}, {mdp.states[target]}]"] = float(size), float(slope)
        return found

    def facts(self) -> dict[str, Any]:
        size = self.evaluation.mdp.size
        return {"policy": self._states(size).records()} if size <= 1000 else {}

    def blocks(self) -> list[Block]:
        mdp = self.evaluation.mdp
        more = [f"These are the first {SHOWN} of {mdp.size:,} states; --policy FILE.csv saves all."]
        measures = super().blocks() if len(mdp.measures) > 1 else []
        return [self._states(SHOWN), *(more if mdp.size > SHOWN else []), *measures]


class MDP(System):
    """Any finite MDP. Build one with `lpmdp.load("table.csv")` or a constructor below.

    Without a discount the criterion is long-run average cost. Each constructor takes `discount_factor`
    (discrete time), `discount_rate` (continuous time) and `constraints`.
    """

    reading_type = TableReading
    can_end = True
    model: Literal["table"] = "table"
    finite: Annotated[InstanceOf[FiniteMDP], Field(exclude=True, repr=False)]
    rows: Annotated[InstanceOf[Rows], Field(exclude=True, repr=False)]
    """As they were given, for a certificate to quote."""
    discount_factor: Annotated[Number, Field(ge=0, le=1)] | None = None

    @classmethod
    def _from_rows(cls, rows: Rows, **options: Any) -> Self:
        return cls.from_dict({"finite": finite_mdp(rows), "rows": replace(rows, place=by_number), **options})

    @classmethod
    def from_transitions(
        cls, transitions: Iterable[Sequence[Any]], columns: Sequence[str] = COLUMNS, **options: Any
    ) -> Self:
        """From rows like those of a CSV table, with any hashable labels. `columns` is the table's header."""
        return cls._from_rows(sources.labelled(transitions, tuple(columns)), **options)

    @classmethod
    def explore(
        cls,
        start: Hashable,
        step: Callable[[Any], Iterable[Sequence[Any]]],
        columns: Sequence[str] = COLUMNS[1:],
        *,
        limit: int = 1_000_000,
        **options: Any,
    ) -> Self:
        """From every state that `start` can reach, up to `limit`. `step(state)` yields that state's rows."""
        return cls._from_rows(sources.explored(start, step, tuple(columns), limit), **options)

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
            sources.quantecon(rewards, transitions, state_indices, action_indices, maximise), **options
        )

    @classmethod
    def from_mdptoolbox(
        cls, transitions: Any, rewards: Any, *, maximise: bool = True, **options: Any
    ) -> Self:
        """From P[a][s, s'], dense or sparse, and R[s], R[s, a] or R[a][s, s']."""
        return cls._from_rows(sources.mdptoolbox(transitions, rewards, maximise), **options)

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
            return unroll(self.finite, self.criterion)
        # The loaded MDP keeps what it has cached.
        same = self.criterion == self.finite.criterion
        return self.finite if same else replace(self.finite, criterion=self.criterion)

    def truncate(self, goal: Goal, like: Truncation[Any] | None = None) -> Truncation[Self]:
        return Truncation(self, self._mdp(), goal)

    def statement(self, mdp: FiniteMDP) -> TableStatement:
        return quote(self.rows, self.to_dict())

    def discounted(self, rate: float | None = None, factor: float | None = None) -> System:
        if rate is None and factor is None:
            return self
        return self.replace(discount_rate=rate or None, discount_factor=factor)

    def with_parameters(self, changes: Mapping[str, Any]) -> Self:
        return self.replace(**assign(self.model_dump(exclude_none=True), changes))

    def fingerprint(self) -> str:
        mdp = self.finite
        arrays = (
            mdp.offsets,
            mdp.cost,
            mdp.transitions.indptr,
            mdp.transitions.indices,
            mdp.transitions.data,
        )
        digest = sha256(f"{super().fingerprint()} {mdp.start} {mdp.sign} {list(mdp.measures)}".encode())
        for array in (*arrays, *map(mdp.measure, mdp.measures)):
            digest.update(array.tobytes())
        return digest.hexdigest()

    def action_labels(self) -> tuple[Hashable, ...]:
        return self.finite.action_labels

    def adopt(self, rule: Rule) -> Rule:
        if rule.source is None:
            raise InputError("The policy belongs to another kind of model. Solve this model instead.")
        # Go by the labels, since another table may list its states in another order.
        source = rule.source
        return replace(self.function_rule(source.get), name=rule.name, source=source)

    def simulate(self, rule: Rule, sampling: Sampling) -> Samples:
        from lpmdp.systems.table.simulation import simulate

        return simulate(self.policy(rule, self._mdp()), sampling)

    def blocks(self) -> list[Block]:
        mdp = self.finite
        facts: dict[str, Any] = {"states": mdp.size, "state-action pairs": len(mdp.cost), "time": mdp.time}
        facts |= {"objective": "minimise cost" if mdp.sign > 0 else "maximise reward"}
        facts |= {"start state": mdp.states[mdp.start], "actions": int(np.unique(mdp.actions).size)}
        return [Table("Model: table", ("parameter", "value"), [*facts.items(), *self.parameters().items()])]
