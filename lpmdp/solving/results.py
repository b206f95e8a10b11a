"""The `Evaluation` of a policy, as users hold it."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from math import inf, isfinite, nan
from typing import Any

import numpy as np

from lpmdp.base.levels import NamedLevels
from lpmdp.base.reading import Figures, Reading, Summary
from lpmdp.base.system import System
from lpmdp.errors import InputError
from lpmdp.mdp.model import row_entries
from lpmdp.mdp.policy import ByState, Policy
from lpmdp.mdp.solution import FiniteEvaluation
from lpmdp.mdp.states import Floats
from lpmdp.presentation import Block, Chart, Table, gap_between
from lpmdp.solving.advice import criterion_notes
from lpmdp.solving.gaps import Yardstick, meets, verdict_on
from lpmdp.solving.losses import Loss, losses
from lpmdp.views.presentable import Presentable


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Presentable, NamedLevels):
    """The performance of one policy. For a model with rewards, costs here are rewards."""

    reading: Summary[System]
    """The system's own readings, such as `switching_curve` and `trusted_region`."""
    yardstick: Yardstick | None = None
    """What `gap` is measured against. None for an optimum."""
    remarks: tuple[str, ...] = ()

    @property
    def model(self) -> System:
        """The model, with the automatic choices, such as its truncation, filled in."""
        return self.reading.system

    @property
    def cost(self) -> float:
        """The long-run average cost, or the discounted or total cost from the start state."""
        return self.reading.cost

    @cached_property
    def error_estimate(self) -> float:
        """The estimated absolute distance from `cost` to the system without truncation or grid."""
        return float(self.reading.error_estimate)

    @property
    def basis(self) -> str:
        """How the cost was found: "exact", "extrapolated" or "simulated"; else "unstable" or "unsettled"."""
        return self.reading.basis

    @property
    def half_width(self) -> float:
        """Of the 95% confidence interval of a simulated cost; 0 for any other."""
        return self.error_estimate if self.basis == "simulated" else 0.0

    @property
    def gap_to(self) -> str:
        """What `gap` is measured against: the "optimum", or else a "lower bound" or "upper bound"."""
        if self.yardstick is None or self.yardstick.name == "optimum":
            return "optimum"
        return "lower bound" if self.model.sign > 0 else "upper bound"

    @property
    def optimum(self) -> Any:
        """The model's `Solution`, which is found when it is first needed. None if it is out of reach."""
        return self.yardstick.found if self.yardstick and self.gap_to == "optimum" else None

    @property
    def _bound(self) -> float | None:
        found = self.yardstick.found if self.yardstick and self.gap_to != "optimum" else -inf
        return self.model.sign * found + 0.0 if found > -inf else None

    @property
    def lower_bound(self) -> float | None:
        """If a bound stands in for the optimum: no policy that meets the targets costs less."""
        return self._bound if self.model.sign > 0 else None

    @property
    def upper_bound(self) -> float | None:
        """The same for a model with rewards."""
        return self._bound if self.model.sign < 0 else None

    @property
    def gap(self) -> float:
        """How far the cost is above the optimum or the bound, or the reward below it, in percent of that.

        NaN if neither is known.
        """
        best = self.optimum.cost if self.optimum else self._bound
        return nan if best is None else gap_between(self.cost, best, self.model.sign)

    @property
    def meets_constraints(self) -> bool | None:
        """None if the model has none, or a simulation cannot tell. To break one may beat the optimum."""
        return meets(self.model.constraints, self.reading)

    @cached_property
    def losses(self) -> list[Loss]:
        """The states where the policy loses, from the worst: `state`, `action`, `optimal_action`, `loss`."""
        if not (isinstance(self.reading, Reading) and self.optimum):
            return []
        own, best = self.reading, self.optimum.reading
        return losses(own.evaluation, best.evaluation, best.tolerance, own.shown)

    @cached_property
    def measures(self) -> dict[str, float]:
        """Each named measure under `stationary`: its mean or, if the criterion ends, its total."""
        return self.reading.measures()

    @property
    def notes(self) -> list[str]:
        """Warnings about this result."""
        advice = criterion_notes(self.model, self._finite) if isinstance(self.reading, Reading) else []
        own = self.reading.given.notes if self.reading.given else ()
        return list(dict.fromkeys([*self.model.notes(), *own, *self.reading.notes(), *advice, *self.remarks]))

    def _levels(self) -> Mapping[str, Any]:
        return self.reading.levels()

    @property
    def _on_states(self) -> Reading[System]:
        if isinstance(self.reading, Figures):
            raise InputError(
                f"{self.reading.without_states()}, so there is no policy, values or distribution by state. "
                "Use the cost, the measures and the notes."
            )
        assert isinstance(self.reading, Reading)
        return self.reading

    @property
    def _finite(self) -> FiniteEvaluation:
        return self._on_states.evaluation

    def _by_state(self, values: Floats, name: str, sign: int) -> ByState:
        """`name` is that of the same numbers in a `FiniteEvaluation`, which gives them for further states."""
        shown = self._on_states.shown
        own = shown.summed(values) if name == "occupation" else shown.picked(values)
        wider = partial(self._wider, name, sign) if shown.groups is None else None
        return ByState(shown.states, sign * own + 0.0, wider)

    def _wider(self, name: str, sign: int) -> ByState | None:
        found = self._on_states.wider()
        return None if found is None else ByState(found.mdp.states, sign * getattr(found, name) + 0.0)

    @property
    def states(self) -> int:
        """The number of states."""
        return self._finite.mdp.size

    @cached_property
    def policy(self) -> Policy:
        """A mapping from state to action."""
        return self._on_states.policy()

    @cached_property
    def values(self) -> ByState:
        """Each state's cost to go or, under average cost, its relative value, which is 0 at the start."""
        return self._by_state(self._on_states.values(), "values", self._finite.mdp.sign)

    @cached_property
    def gains(self) -> ByState | None:
        """The average cost from each state; None under any other criterion."""
        mdp = self._finite.mdp
        return self._by_state(self._finite.gain, "gain", mdp.sign) if mdp.criterion.has_gain else None

    @cached_property
    def stationary(self) -> ByState:
        """From the start state: the share of time in each state or, if the criterion ends, the time."""
        return self._by_state(self._on_states.occupation(), "occupation", 1)

    def reduced_costs(self, state: Any) -> dict[Hashable, float]:
        """For each action of a state, the rate of loss while it is taken in place of the policy's."""
        mdp, losses = self._finite.mdp, self._reduced_costs
        try:
            index = self.policy.number(state)
        except KeyError:
            if self.policy.grouping or (wider := self._on_states.wider()) is None:
                raise
            mdp, losses, index = wider.mdp, wider.reduced_costs(), wider.mdp.states.index(state)
        losses = losses[mdp.offsets[index] : mdp.offsets[index + 1]]
        return dict(zip(mdp.available(index), losses.tolist(), strict=True))

    @cached_property
    def _reduced_costs(self) -> Floats:
        return self._finite.reduced_costs()

    def to_dict(self) -> dict[str, Any]:
        """The keys of `--json`."""
        facts: dict[str, Any] = {"model": self.model.model}
        if isinstance(self.reading, Reading):
            mdp = self._finite.mdp
            sense = "minimise" if mdp.sign > 0 else "maximise"
            facts |= {"criterion": mdp.criterion.name, "sense": sense, "states": mdp.size}
        if self.gap_to != "optimum":
            facts |= {"half_width": self.half_width, "lower_bound": self.lower_bound, "gap": self.gap}
            facts |= {"upper_bound": self.upper_bound, "sense": "maximise"} if self.model.sign < 0 else {}
        return {
            **facts,
            "cost": self.cost,
            "basis": self.basis,
            "error_estimate": self.error_estimate,
            **self._levels(),
            "measures": self.measures,
            **self.reading.facts(),
            "notes": self.notes,
        }

    def table(self) -> Table:
        """A row per state or, for a rule that a formula evaluates, per measure."""
        if not isinstance(self.reading, Reading):
            return Table("Measures", ("measure", "mean"), list(self.measures.items()))
        columns, rows = policy_rows(self)
        return Table("Policy", columns, list(rows))

    def accuracy(self) -> str:
        """A sentence on the error estimate, on a new line, if there is an error."""
        if not (isinstance(self.reading, Reading) and self.reading.error_estimate):
            return ""
        if not isfinite(self.error_estimate):
            return f"\nThe error from {self.reading.approximation} is unknown."
        return (
            f"\nEstimated: the error from {self.reading.approximation} is at most {self.error_estimate:.2g}."
        )

    def blocks(self) -> list[Block]:
        summary = f"The policy's {self.reading.headline()}\n{self.reading.provenance()}{self.accuracy()}"
        if self._bound is not None:
            side = "above the proved lower" if self.model.sign > 0 else "below the proved upper"
            summary += f"\nThat is {self.gap:z.1f}% {side} bound, {self._bound:.5g}."
        elif self.gap_to != "optimum":
            summary += "\nNo bound on the optimum was proved, so there is no gap."
        summary = "\n".join([summary, *verdict_on(self.model.constraints, self.meets_constraints)])
        return [summary, *self.reading.blocks(), *(f"Note: {note}" for note in self.notes)]

    def charts(self) -> list[Chart]:
        return self.reading.charts()

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.reading.headline()}>"


def policy_rows(result: Evaluation) -> tuple[list[str], Iterator[list[Any]]]:
    """The columns of the policy file, and its rows one at a time."""
    policy, mdp, stages = result.policy, result.policy.mdp, result.policy.mdp.criterion.stages
    numbers = {"value": result.values.array, mdp.criterion.occupation_name: result.stationary.array}
    if result.gains is not None:
        numbers["gain"] = result.gains.array
    shown = policy.shown
    numbers |= {name: shown.picked(own) for name, own in result._on_states.policy_columns().items()}
    cells = zip(shown.states, shown.picked(policy.actions), *numbers.values(), strict=True)
    most = 0 if policy.mixture is None else int(np.diff(policy.mixture.indptr).max())
    further = [f"{name}_{k}" for k in range(2, most + 1) for name in (*mdp.action_columns, "share")]

    def others(place: int) -> list[Any]:
        """The actions after the likeliest, each with its share."""
        if not further:
            return []
        state = shown.number(place)
        shares = sorted(row_entries(policy.selection, state), key=lambda entry: -entry[1])
        rest = [(pair, share) for pair, share in shares if pair != policy.pairs[state]]
        found = [cell for pair, share in rest for cell in (*mdp.action_cells(mdp.actions[pair]), share)]
        return found + [None] * (len(further) - len(found))

    rows = (
        [*mdp.states.cells(state), *mdp.action_cells(code), *(cell.item() for cell in rest), *others(index)]
        for index, (state, code, *rest) in enumerate(cells)
        if not stages or mdp.states.cells(state)[0] < stages
    )
    return [*shown.states.columns, *mdp.action_columns, *numbers, *further], rows
