"""What a system offers to the generic tools. docs/internals/adding-a-system.md walks through one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from math import inf
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from lpmdp.base.families import Family
from lpmdp.base.parameters import Constraint, ModelParameters, key_names
from lpmdp.base.paths import assign, by_path, spellings, values_at
from lpmdp.base.reading import Reading
from lpmdp.base.statements import Statement, TableStatement
from lpmdp.errors import InfeasibleError, InputError, suggestion
from lpmdp.mdp.dynamics import Dynamics
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.policy import Policy, RuleFunction
from lpmdp.mdp.states import Batch, Coordinates, Ints
from lpmdp.presentation import Block, Table
from lpmdp.rules.decisions import Decide, Decisions, policy_of
from lpmdp.rules.labelled import ByLabel, Parse, parser_for
from lpmdp.rules.rule import Assess, Rule
from lpmdp.simulation.sampling import Observations, Sampling
from lpmdp.truncation.base import Goal, Truncation
from lpmdp.views.presentable import Presentable

if TYPE_CHECKING:
    from lpmdp.bounds.verdicts import WholeModel


@dataclass(frozen=True)
class Attainable:
    """The mean of a measure lies in this range under every stable policy; if `strict`, inside it."""

    low: float = -inf
    high: float = inf
    strict: bool = False

    def require(self, constraint: Constraint) -> None:
        """Refuse a constraint that asks for a mean outside the range."""
        at_most = constraint.at_least is None
        best = self.low if at_most else self.high
        missed_by = best - constraint.bound if at_most else constraint.bound - best
        if missed_by > 1e-12 or (self.strict and missed_by >= 0):
            side = ("above " if at_most else "below ") if self.strict else ""
            raise InfeasibleError(
                f"No stable policy keeps {constraint}: the best attainable is {side}{best:.6g}. "
                "Relax that constraint."
            )


@dataclass(frozen=True)
class OpenLevel:
    """A whole-numbered parameter that the user left out, to be set to its best value."""

    name: str
    guess: int


@dataclass(frozen=True)
class FileNotes:
    """What the reader of a model's file left out or guessed. Copies keep them, and == ignores them."""

    notes: tuple[str, ...] = field(default=(), compare=False)


@dataclass(frozen=True)
class ExactMethods:
    """What a system's planner may call where the model is small enough. A system imports no solver."""

    optimum: Callable[["System", float], Any]
    """The `Solution` of a system, to a tolerance."""
    evaluate: Callable[[Rule[Any], Goal], Reading[Any]]


class System(Presentable, ModelParameters, ABC):
    """A family of finite MDPs that approach one control problem."""

    reading_type: ClassVar[type[Reading[Any]]] = Reading
    extrapolates: ClassVar[bool] = False
    """Whether the cost is extrapolated from several MDPs, which magnifies their solver's error."""
    has_certificate: ClassVar[bool] = True
    """False where bounds on a finite MDP would say too little about the system to be worth proving."""
    family: ClassVar[Family | None] = None
    """The random instances that `generate` draws."""

    _file: FileNotes = FileNotes()

    def noting(self, *notes: str) -> Self:
        """This system, with more notes on how its file was read."""
        if not notes:
            return self
        copy = self.model_copy()
        copy._file = FileNotes((*self._file.notes, *notes))
        return copy

    def replace(self, **changes: Any) -> Self:
        return super().replace(**changes).noting(*self._file.notes)

    def discounted(self, rate: float | None = None, factor: float | None = None) -> "System":
        """This system under discounted cost; at a rate of 0, under average cost."""
        if factor is not None:
            raise InputError(
                f"This {self.model} model runs in continuous time, so it has no discount factor per step. "
                "Give a discount rate: -ln(factor) per unit of time."
            )
        return self if rate is None else self.replace(discount_rate=rate or None)

    def notes(self) -> list[str]:
        """How the input was interpreted, where a user must not miss it. Results repeat these."""
        return list(self._file.notes)

    @property
    def objective(self) -> str:
        """The user's word for what is optimised: "cost" or "reward"."""
        return "cost"

    @property
    def sign(self) -> int:
        """-1 if the objective is maximised."""
        return 1 if self.objective == "cost" else -1

    def reading_class(self, truncation: Truncation[Any]) -> type[Reading[Any]]:
        """`reading_type`, unless the criterion needs another."""
        return self.reading_type

    @property
    def dynamics(self) -> Dynamics | None:
        """What happens in any state, with no truncation. None if the states are not whole-numbered."""
        return None

    @property
    def whole(self) -> "WholeModel | None":
        """What can be proved about all of its states, if they can be read from a declaration."""
        return None

    def is_stable(self) -> bool:
        """Whether it is proved that some policy's cost is finite without truncation."""
        return self.whole is not None and self.whole.lyapunov is not None

    # Solving

    @abstractmethod
    def truncate(self, goal: Goal, like: Truncation[Any] | None = None) -> Truncation[Any]:
        """The first finite MDP to solve. `like` is the final one at another value of the open level."""

    def truncate_for(self, rule: Rule[Any], goal: Goal) -> Truncation[Any]:
        """The first finite MDP on which to evaluate a rule. It need hold no other actions."""
        return self.truncate(goal)

    def require_well_posed(self) -> None:
        """Refuse a model that can be simulated, but need have no optimal policy."""

    def when_too_large(self) -> str:
        """What else a user can do with a model that is too large to solve."""
        return ""

    def open_level(self) -> OpenLevel | None:
        return None

    def attainable(self, measure: str) -> Attainable:
        """The range of a measure's mean without truncation. A box may offer more, by dropping demand."""
        return Attainable()

    def statement(self, mdp: FiniteMDP) -> Statement:
        """What a certificate is about, given the MDP of the final truncation. By default, that MDP alone."""
        return TableStatement.of(mdp)

    # Rules

    def action_labels(self) -> tuple[Hashable, ...]:
        raise InputError(f"This {self.model} model takes no rule written as a function.")

    def rules(self) -> Mapping[str, str]:
        """The named rules, each with a line that says what it does."""
        return {}

    def named_rule(self, name: str, assess: Assess, optimum: Callable[[], Reading[Any]]) -> Rule[Any]:
        """One of `rules`, with its parameters tuned."""
        raise InputError(f"This {self.model} model has no named rules. Give a function from state to action.")

    def simulated_rule(self, name: str, assess: Assess, optimum: Callable[[], Reading[Any]]) -> Rule[Any]:
        """`named_rule`, tuned without the exact methods if the system can do that."""
        return self.named_rule(name, assess, optimum)

    def state_labels(self, points: Coordinates) -> list[Any]:
        """What users call some states."""
        return list(zip(*(x.ravel().tolist() for x in np.broadcast_arrays(*points)), strict=True))

    def action_parser(self) -> Parse:
        return parser_for(self.action_labels())

    def rule_from(self, name: str, decide: Decide) -> Rule[Any]:
        """A user's own decisions as a rule of this system."""
        return Rule(self, name, decide)

    def function_rule(self, function: RuleFunction) -> Rule[Any]:
        """A user's function from state to action."""
        return self.rule_from(getattr(function, "__name__", "rule"), ByLabel(self, function))

    def adopt(self, rule: Rule["System"]) -> Rule[Any]:
        """A rule that was made for another system of the same kind, applied to this one."""
        if rule.system.model != self.model or rule.system.action_labels() != self.action_labels():
            raise InputError("The policy belongs to a model with other actions. Solve this model instead.")
        return replace(rule, system=self, exact=rule.exact if rule.system == self else None)

    def decide(self, rule: Rule[Any], points: Coordinates) -> Decisions:
        """What a rule does in some states of this system."""
        assert rule.decide is not None
        return rule.decide(points)

    def policy(self, rule: Rule[Any], mdp: FiniteMDP) -> Policy:
        """A rule on one of this system's MDPs."""
        found = self.decide(rule, self.points(mdp))
        return policy_of(mdp, [self.action_codes(actions, mdp) for actions in found.actions], found.shares)

    def points(self, mdp: FiniteMDP) -> Coordinates:
        """The states of one of this system's MDPs, as a rule takes them."""
        return mdp.lattice.mesh()

    def action_codes(self, actions: Batch, mdp: FiniteMDP) -> Ints:
        """A rule's action in each state of an MDP, as an index into the MDP's `action_labels`."""
        return actions[0]

    def simulate(self, rule: Rule[Any], sampling: Sampling) -> Observations:
        """Observations of "cost" and of the measures, each nearly independent of the others."""
        raise InputError(f"This {self.model} model has no simulator. Use evaluate, which is exact.")

    # Plans

    def needs_plan(self, tolerance: float) -> bool:
        """Whether it is beyond the exact methods, but within reach of a simulation and of `lower_bound`."""
        return False

    def is_beyond_solving(self) -> bool:
        """Whether it is so large that a solve could only run until it fails."""
        return False

    def require_plannable(self) -> None:
        """Refuse a model that `plan` and `lower_bound` cannot take."""
        raise InputError(
            f"plan is for declared models and the backorder system, and this is a {self.model} model. Use "
            "solve."
        )

    def plan(self, seed: int, effort: float, exact: ExactMethods) -> Any:
        """A policy that is found without solving the model, with its cost and a bound."""
        self.require_plannable()

    def lower_bound(self) -> float:
        """A proved bound: no policy that meets the constraints costs less, with rewards as negative costs."""
        return -inf

    def planned_rule(self, keys: Mapping[str, Any]) -> Rule[Any]:
        """The rule of a saved plan."""
        self.require_plannable()
        raise NotImplementedError

    def priority_rule(self, priorities: Callable[[tuple[str, ...]], list[list[float]]]) -> Rule[Any]:
        """The rule of a plan's table. `priorities` reads it, given the products' names."""
        raise InputError(
            "A plan's table is for the backorder system. Give a policy with a row for each state."
        )

    # Parameters

    def parameters(self) -> dict[str, Any]:
        """Each parameter under its dotted path. Lists count from 1: products.1.demand_rate."""
        return by_path(self.to_dict())

    def paths(self) -> list[str]:
        """What `with_parameters` can change, in the usual spellings."""
        return spellings(({"stages": None} if self.can_end else {}) | self.model_dump(by_alias=True))

    def require_path(self, path: str) -> None:
        """Refuse a path that leads to no parameter."""
        with suppress(InputError):
            if (values := values_at(self.model_dump(by_alias=True), path)) and None not in values:
                return
        if path not in (known := self.paths()):
            raise InputError(f"The model has no parameter {path!r}. {suggestion(path, known[:5000])}")

    def differentiable(self) -> dict[str, tuple[str, float]]:
        """The path and the value of each parameter that `sensitivity` lists, under its name there."""
        return {
            path: (path, value)
            for path, value in self.parameters().items()
            if isinstance(value, float) and value and not path.startswith("constraints")
        }

    def with_parameters(self, changes: Mapping[str, Any]) -> Self:
        """A copy with the parameters at these dotted paths changed."""
        keys = list(key_names(type(self)))
        fields = assign(self.model_dump(exclude_none=True, by_alias=True), changes, keys)
        return self.from_dict(fields).noting(*self._file.notes)

    def fingerprint(self) -> str:
        """Text that two models share only if they are the same."""
        text = self.model_dump_json()
        if '"<function ' in text:
            raise InputError(
                "A model that holds a Python function cannot be stored or resumed. Solve it directly."
            )
        return text

    def blocks(self) -> list[Block]:
        return [Table(f"Model: {self.model}", ("parameter", "value"), list(self.parameters().items()))]
