"""The two kinds of declared system, and what they offer to the generic tools."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from math import inf
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, PrivateAttr, field_serializer, model_validator

from lpmdp.base.parameters import Name, Number
from lpmdp.base.paths import by_index, by_path
from lpmdp.base.reading import Reading
from lpmdp.base.system import ExactMethods, System
from lpmdp.bounds.verdicts import WholeModel
from lpmdp.errors import InputError
from lpmdp.language.declaration import require_known
from lpmdp.language.dynamics import DeclaredDynamics
from lpmdp.language.events import EventDynamics
from lpmdp.language.expansion import NAME_LIMIT, Expanded, as_given
from lpmdp.language.periods import TERMINAL, PeriodDynamics
from lpmdp.mdp.criteria import TOTAL, Criterion
from lpmdp.mdp.dynamics import Dynamics
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.numbering import Numbering
from lpmdp.mdp.states import Batch, Coordinates, Ints
from lpmdp.presentation import Block
from lpmdp.rules.decisions import Decisions, as_batch
from lpmdp.rules.formulas import ByFormula
from lpmdp.rules.labelled import Parse
from lpmdp.rules.rule import Assess, Rule
from lpmdp.rules.tuning import TOLERANCE, Pilots, tuned
from lpmdp.simulation.sampling import Observations, Sampling
from lpmdp.systems.declared import rules
from lpmdp.systems.declared.keys import (
    DeclaredKeys,
    Event,
    Formula,
    Formulas,
    OnDecision,
    at_most,
)
from lpmdp.systems.declared.planner.reach import is_within_reach
from lpmdp.systems.declared.reading import DeclaredReading
from lpmdp.systems.declared.statement import stated
from lpmdp.truncation.base import DEFAULT_TOLERANCE, Goal, Truncation
from lpmdp.truncation.box import in_box
from lpmdp.truncation.likely import truncate
from lpmdp.truncation.restricted import InBox, UnderRule

QUICK_BOUND = 0.05
"""The effort of the bound against which `compare` and `evaluate` measure a rule."""


class Declared(DeclaredKeys, System):
    reading_type = DeclaredReading
    can_end = True
    dynamics_type: ClassVar[type[DeclaredDynamics]]
    _written: dict[str, Any] = PrivateAttr(default_factory=dict)

    @property
    def dynamics(self) -> DeclaredDynamics:
        return _read(_ByText(self))

    @property
    def whole(self) -> WholeModel:
        return _whole(self.dynamics)

    @property
    def criterion(self) -> Criterion:
        return TOTAL if self.until is not None and not (self.stages or self.discount) else super().criterion

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if self.total and self.until is None:
            raise ValueError(
                "total cost needs an end. Add until, a condition on the state that ends the process"
            )
        if "optimal" in self.named_rules:
            raise ValueError("rules.optimal: that name stands for the optimal policy. Choose another")
        dynamics = self.dynamics
        self._expand_limits(dynamics.expanded)
        if self.truncation is not None:
            _require_box(self.truncation, dynamics)
        if dynamics.ends and (payoff := dynamics.sign * dynamics.end_payoffs(dynamics.start)[0]):
            raise ValueError(
                f"until already holds in the start state, so there is nothing to decide, and the "
                f"{self.objective} is just {payoff:.10g}. Give another start"
            )
        return self

    def _expand_limits(self, expanded: Expanded) -> None:
        """Give `constraints` and `truncation` an entry for each member. A copy expands them afresh."""
        constraints = tuple(
            own.model_copy(update={"measure": name})
            for own in self.constraints
            for name in (
                expanded.table("constraints", {own.measure: 0})
                if isinstance(own.measure, str)
                else [own.measure]
            )
        )
        state = expanded.keys["state"]
        box = self.truncation and expanded.table("truncation", self.truncation, as_given, names=state)
        for key, value in {"constraints": constraints, "truncation": box}.items():
            if value != getattr(self, key):
                self._written = {**self._written, key: getattr(self, key)}
                vars(self)[key] = value

    def replace(self, **changes: Any) -> Self:
        return super().replace(**self._written | changes)

    @field_serializer("constraints", "truncation", mode="wrap", check_fields=False)
    def _as_written(self, value: Any, serialise: Any, info: Any) -> Any:
        return serialise(self._written.get(info.field_name, value))

    @property
    def objective(self) -> str:
        return "reward" if self.dynamics.sign < 0 else "cost"

    def truncate(self, goal: Goal, like: Truncation[Any] | None = None) -> Truncation[Self]:
        return self._truncation(self.dynamics, self.whole, goal)

    def truncate_for(self, rule: Rule[Any], goal: Goal) -> Truncation[Self]:
        whole = WholeModel.for_a_solve(self.dynamics, rule.decide)
        return self._truncation(UnderRule(self.dynamics, partial(self.decide, rule)), whole, goal)

    def _truncation(self, dynamics: Dynamics, whole: WholeModel, goal: Goal) -> Truncation[Self]:
        if self.truncation:
            return in_box(self, dynamics, InBox(dynamics, self.truncation), whole, goal)
        return truncate(self, dynamics, whole, goal)

    def rules(self) -> Mapping[str, str]:
        return {
            name: "; ".join(f"{decision} = {text}" for decision, text in rule.decide.items())
            for name, rule in self.named_rules.items()
        }

    def named_rule(self, name: str, assess: Assess, optimum: Callable[[], Reading[Any]]) -> Rule[Any]:
        return self.tuned_rule(name, None if self.needs_plan(TOLERANCE) else assess)

    def simulated_rule(self, name: str, assess: Assess, optimum: Callable[[], Reading[Any]]) -> Rule[Any]:
        return self.tuned_rule(name, None)

    def tuned_rule(self, name: str, assess: Assess | None, pilots: Pilots | None = None) -> Rule[Any]:
        from lpmdp.simulation.pilots import DeclaredPilots

        def at(levels: dict[str, float]) -> Rule[Any]:
            return Rule(self, name, ByFormula(self.dynamics, name, levels), levels)

        return tuned(at, self.dynamics.rules[name].ranges, assess, pilots or DeclaredPilots())

    def needs_plan(self, tolerance: float) -> bool:
        return not is_within_reach(self, tolerance)

    def is_beyond_solving(self) -> bool:
        return not is_within_reach(self, DEFAULT_TOLERANCE, margin=30)

    def when_too_large(self) -> str:
        if self.criterion.ends:
            return ""
        return "At any size, `lpmdp plan` gives a policy, and a bound on the optimum where it can."

    def require_plannable(self) -> None:
        if self.criterion.ends:
            raise InputError(
                "Beyond the exact methods, plan needs average or discounted cost, since it learns one "
                "policy for all time. Give a discount in place of the end, or simulate a rule."
            )

    def plan(self, seed: int, effort: float, exact: ExactMethods) -> Any:
        from lpmdp.systems.declared.planner.plan import plan

        return plan(self, seed, effort, exact)

    def lower_bound(self) -> float:
        from lpmdp.systems.declared.planner.bound import best_bound

        bound = best_bound(self.dynamics, QUICK_BOUND)
        return -inf if isinstance(bound, str) else bound.value

    def planned_rule(self, keys: Mapping[str, Any]) -> Rule[Any]:
        from lpmdp.systems.declared.planner.saving import rule_from

        return rule_from(self, keys)

    def state_labels(self, points: Coordinates) -> list[Any]:
        return list(map(self.dynamics.state_label, super().state_labels(points)))

    def action_parser(self) -> Parse:
        return partial(rules.parsed_action, self.dynamics)

    def adopt(self, rule: Rule[Any]) -> Rule[Any]:
        if not isinstance(rule.system, Declared):
            raise InputError("The policy belongs to another kind of model. Solve this model instead.")
        if rules.signature(rule.system.dynamics) != rules.signature(self.dynamics):
            raise InputError(
                "The policy belongs to a model with other variables or decisions. Solve this model instead."
            )
        return replace(rule, system=self, notes=())

    def decide(self, rule: Rule[Any], points: Coordinates) -> Decisions:
        return rules.checked(self.dynamics, rule, as_batch(points))

    def action_codes(self, actions: Batch, mdp: FiniteMDP) -> Ints:
        seen, codes = Numbering(actions[:, :0]), {label: k for k, label in enumerate(mdp.action_labels)}
        numbers, dynamics = seen.add(actions), self.dynamics
        return np.array([codes[dynamics.action_label(tuple(a))] for a in seen.points.T.tolist()])[numbers]

    def blocks(self) -> list[Block]:
        objective = self.criterion.phrase(self.objective)
        return stated(self.to_dict(), [str(constraint) for constraint in self.constraints], objective)

    def simulate(self, rule: Rule[Any], sampling: Sampling) -> Observations:
        from lpmdp.simulation.estimates import simulate

        return simulate(rule, sampling)

    def notes(self) -> list[str]:
        dynamics = self.dynamics
        notes = [*super().notes(), *dynamics.slips()]
        with suppress(InputError):  # Whatever runs the model says why until fails.
            if dynamics.ended(dynamics.start)[0]:
                where = dynamics.situation(dynamics.values(dynamics.start), 0)
                notes.append(
                    f"The process has already ended at its start: until holds {where}. Give another start, "
                    "with the key start or --start."
                )
        return notes

    def parameters(self) -> dict[str, Any]:
        """The declared parameters under their own names, and the criterion's."""
        keys = self.to_dict()
        shown = ("parameters", "discount_rate", "discount_factor", "stages", "constraints", "truncation")
        return by_path({key: keys[key] for key in shown if key in keys})

    def differentiable(self) -> dict[str, tuple[str, float]]:
        """Under the names that expressions use: rates[0] for rates.1."""
        fields = self.to_dict()
        return {
            by_index(fields, path): (path, value)
            for path, value in self.parameters().items()
            if path.split(".")[0] not in ("stages", "constraints", "truncation")
            and not isinstance(value, bool)
        }


class Events(Declared):
    """A system in continuous time, declared by its state, decisions, events and costs."""

    dynamics_type = EventDynamics
    model: Literal["events"] = "events"
    events: Annotated[dict[Name, Event], Field(min_length=1), at_most(NAME_LIMIT)]
    on_decision: OnDecision | None = None
    foreign_keys: ClassVar[Mapping[str, str]] = {
        key: f'this model runs in continuous time. {remedy}, or write model = "periods"'
        for key, remedy in {
            "random": "Put it in the event that draws it",
            "update": "Give each event its own update",
            "stages": "End it with until",
            "discount_factor": "Give a discount_rate",
            "terminal_cost": "Give until and an end_cost",
            "terminal_reward": "Give until and an end_reward",
            "rescale": "It has no probabilities to rescale. Leave that out",
        }.items()
    }


class Periods(Declared):
    """A system in discrete time, declared by its state, decisions, draws, update and costs."""

    dynamics_type = PeriodDynamics
    model: Literal["periods"] = "periods"
    random: dict[Name, Formula] = Field(default={})
    update: Formulas
    discount_factor: Annotated[Number, Field(ge=0, le=1)] | None = None
    terminal_cost: Formula | None = None
    terminal_reward: Formula | None = None
    rescale: bool | None = None
    """Whether to divide the probabilities of each `discrete` by their sum."""
    foreign_keys: ClassVar[Mapping[str, str]] = {
        key: f'this model runs in discrete time. {remedy}, or write model = "events"'
        for key, remedy in {
            "events": "Say what happens under random and update",
            "on_decision": "Put the decision's effects under update and costs",
            "discount_rate": "Give a discount_factor",
            "discount": "Give a discount_factor",
        }.items()
    }

    @property
    def discount(self) -> float:
        return 0.0 if self.discount_factor is None else 1 - self.discount_factor

    def discounted(self, rate: float | None = None, factor: float | None = None) -> System:
        if rate is None and factor is None:
            return self
        return self.replace(discount_rate=rate or None, discount_factor=factor)

    def notes(self) -> list[str]:
        notes = super().notes()
        notes += [
            f"{key} is left out, since it is paid only after the last stage. Give stages to count it."
            for key in TERMINAL
            if getattr(self, key) is not None and not self.stages
        ]
        if self.discount_factor == 1 and self.criterion.has_gain:
            notes.append("The model never ends, so a discount factor of 1 stands for average cost.")
        return notes


class _ByText:
    """A system as the key of a cache. A system holds tables, so it has no hash of its own."""

    def __init__(self, system: Declared) -> None:
        self.system, self.text = system, system.model_dump_json(exclude={"constraints", "truncation"})

    def __hash__(self) -> int:
        return hash(self.text)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByText) and self.text == other.text


@lru_cache(maxsize=32)
def _read(key: _ByText) -> DeclaredDynamics:
    return key.system.dynamics_type(Expanded(key.system.model_dump()), key.system.criterion)


_whole = lru_cache(maxsize=32)(WholeModel.for_a_solve)


def _require_box(box: Mapping[str, tuple[int, int]], dynamics: DeclaredDynamics) -> None:
    open_ended = [v for v in dynamics.own_variables if v.low is None or v.high is None]
    require_known("truncation", box, dynamics.own_variables, "state variable")
    for variable, (start,) in zip(dynamics.variables, dynamics.start.tolist(), strict=True):
        name = variable.name
        if name not in box:
            if variable in open_ended:
                raise InputError(
                    f"truncation has no range for {name}, which is unbounded. Add {name} = [low, high], "
                    "or leave the truncation out."
                )
            continue
        if variable.choices is not None:
            raise InputError(f"truncation.{name}: {name} takes listed values, not a range. Leave it out.")
        if not box[name][0] <= start <= box[name][1]:
            raise InputError(
                f"truncation.{name} must hold the start, {start}, got {list(box[name])}. Widen it."
            )
        for end in box[name]:
            if variable.parse(end) is None:
                raise InputError(f"truncation.{name}: {variable.refusal(end, ())[0]}. Narrow it.")
