"""A declared model's plan as users hold it: the policy, what it costs, and how far that is from the best."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import isfinite
from typing import Any

from lpmdp.bounds.bound import Bound
from lpmdp.presentation import Block, Chart, Section, Series, Table, gap_between
from lpmdp.rules.planned import PlannedPolicy
from lpmdp.simulation.greedy import Greedy
from lpmdp.simulation.sampling import Estimate
from lpmdp.systems.declared.planner.saving import saved
from lpmdp.views.presentable import Presentable


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Presentable):
    """For a model with rewards, costs here are rewards."""

    model: Any
    policy: PlannedPolicy
    estimates: Mapping[str, Estimate]
    """The "cost" and each measure."""
    bound: Bound | str | None
    """The proved bound, or why there is none. None for an optimal plan."""
    tried: Mapping[str, float] = field(default_factory=dict)
    """What each candidate cost on common random numbers, with a penalty for any target that it missed."""
    settled: bool = True
    solution: Any = None
    """The model's `Solution`, if the plan is that."""
    notes: tuple[str, ...] = ()

    @property
    def rule(self) -> str:
        """ "optimal", "greedy" for a learned policy, or the name of one of the model's rules."""
        return self.policy.rule.name

    @property
    def levels(self) -> Mapping[str, Any]:
        """Of a named rule."""
        return self.policy.rule.levels

    @property
    def cost(self) -> float:
        return self.estimates["cost"].mean

    @property
    def half_width(self) -> float:
        """Of the cost's 95% confidence interval or, for an optimal plan, its estimated error."""
        return self.estimates["cost"].half_width

    @property
    def _best_possible(self) -> float | None:
        if self.solution is not None:
            return self.cost - self.model.sign * self.half_width
        return self.model.sign * self.bound.value + 0.0 if isinstance(self.bound, Bound) else None

    @property
    def lower_bound(self) -> float | None:
        """Proved or, for an optimal plan, the optimum less its estimated error. None if there is none."""
        return self._best_possible if self.model.sign > 0 else None

    @property
    def upper_bound(self) -> float | None:
        """The same for a model with rewards."""
        return self._best_possible if self.model.sign < 0 else None

    @property
    def gap(self) -> float | None:
        """From the cost to the bound, in percent of the bound."""
        best = self._best_possible
        return None if best is None else gap_between(self.cost, best, self.model.sign)

    @property
    def _missed(self) -> list[Any]:
        """The constraints whose bound lies outside the whole interval of their measure."""
        if self.solution is not None:
            return []
        ends = ((own, self.estimates[own.name].interval) for own in self.model.constraints)
        return [
            own
            for own, (low, high) in ends
            if (low > own.bound if own.at_least is None else high < own.bound)
        ]

    @property
    def passed(self) -> bool:
        """Whether the simulation has settled, and shows no constraint to be broken."""
        return self.settled and not self._missed

    def _all_notes(self) -> list[str]:
        missed = [
            f"NOT MET: the plan misses {own}, with {self.estimates[own.name]}. Relax it, or raise the effort."
            for own in self._missed
        ]
        return [*missed, *self.notes]

    def to_dict(self) -> dict[str, Any]:
        """The keys of `--json`."""
        keys = ("cost", "half_width", "lower_bound", *["upper_bound"] * (self.model.sign < 0), "gap", "rule")
        is_optimal, is_proved = self.solution is not None, isinstance(self.bound, Bound)
        return {
            **{key: getattr(self, key) for key in keys},
            "levels": dict(self.levels),
            "optimum": self.cost if is_optimal else None,
            "basis": "exact" if is_optimal else "simulated",
            "lower_bound_basis": "estimated" if is_optimal else "proved" if is_proved else None,
            "passed": self.passed,
            "measures": {name: vars(own) for name, own in self.estimates.items() if name != "cost"},
            "notes": self._all_notes(),
        }

    def saved(self) -> dict[str, Any]:
        """`to_dict`, and the policy as data."""
        return self.to_dict() | saved(self.policy, self.solution and self.solution.stationary)

    def table(self) -> Table:
        """What the policy is made of: its states, its levels or its weights."""
        if self.solution is not None:
            return self.solution.table()
        if isinstance(decide := self.policy.rule.decide, Greedy):
            return Table("The weights of h", ("feature", "weight"), list(decide.levels.items()), 5)
        return Table("Levels", ("level", "value"), list(self.levels.items()))

    def _summary(self) -> str:
        noun = self.model.criterion.phrase(self.model.objective)
        lines = [f"The plan's {noun}: {self.cost:.5g} +- {self.half_width:.2g} (simulated, 95%)."]
        if not isinstance(self.bound, Bound):
            return "\n".join([*lines, f"Its distance from the optimum is unknown. {self.bound}"])
        better = "costs less" if self.model.sign > 0 else "earns more"
        lines.append(f"No policy {better} than {self._best_possible:.5g}, as proved by {self.bound.method}.")
        assert self._best_possible is not None
        if self.cost * self._best_possible <= 0:  # The optimum may be 0, so a percentage would mean nothing.
            distance = abs(self.cost - self._best_possible)
            lines.append(f"So the plan is within {distance:.3g} of the optimum, give or take its interval.")
        elif self.gap is None or self.gap > 100:
            lines.append("That bound is too far away to say how good the plan is.")
        else:
            lines.append(f"So the plan is within {self.gap:z.1f}% of the optimum, give or take its interval.")
        return "\n".join(lines)

    def _policy(self) -> list[Block]:
        if self.policy.solved is not None:
            return ["The policy is the optimal one of the model with phases, which `lpmdp solve` describes."]
        if isinstance(decide := self.policy.rule.decide, Greedy):
            return [
                "The policy was learned. In each state it takes the action with the least cost plus expected "
                f"change in h, a weighted sum of {len(decide.scores.features)} features of the state. To run "
                "it again, save it with -o FILE.json, and give that as --rule."
            ]
        decisions = self.model.named_rules[self.rule].decide
        lines = [
            f"The policy is the rule {self.rule}:",
            *(f"  {name} = {text}" for name, text in decisions.items()),
        ]
        return ["\n".join(lines), *([self.table()] if self.levels else [])]

    def _measures(self) -> Table:
        rows = [(name, own.mean, own.half_width) for name, own in self.estimates.items() if name != "cost"]
        return Table(
            "Measures",
            ("measure", "mean", "half width"),
            [(*row[:2], float(f"{row[2]:.2g}")) for row in rows],
            5,
        )

    def _candidates(self) -> list[Block]:
        noun = self.model.objective + " and penalty" * bool(self.model.constraints)
        table = Table("The candidates, in a shorter simulation", ("rule", noun), list(self.tried.items()), 4)
        return [table] if len(self.tried) > 1 else []

    def blocks(self) -> list[Block]:
        if self.solution is not None:
            own = (f"Note: {note}" for note in self.notes if note not in self.solution.notes)
            return ["The optimum is within reach, so the plan is optimal.", *self.solution.blocks(), *own]
        notes = (f"Note: {note}" for note in self._all_notes())
        return [self._summary(), *self._policy(), self._measures(), *self._candidates(), *notes]

    def charts(self) -> list[Chart]:
        if self.solution is not None:
            return list(self.solution.charts())
        others = {name: x for name, x in self.tried.items() if isfinite(x) and len(self.tried) > 1}
        bars = {"this plan": self.cost, **{f"{name} (short run)": x for name, x in others.items()}}
        bars |= {} if self._best_possible is None else {"proved bound": self._best_possible}
        charts = [
            Chart(
                "The plan and its bound",
                self.model.objective,
                "",
                [Series("", list(bars.values()), list(bars), "bars")],
            )
        ]
        if self.levels:
            charts.append(
                Chart(
                    "Levels", "value", "", [Series("", list(self.levels.values()), list(self.levels), "bars")]
                )
            )
        return charts

    def sections(self) -> list[Section]:
        """The plan as the parts of a page."""
        model = Section("Model", self.model.blocks())
        if self.solution is not None:
            return [Section("Policy and service", self.blocks(), self.charts()), model]
        (gap, *levels), notes = self.charts(), [f"Note: {note}" for note in self._all_notes()]
        weights = [self.table()] if isinstance(self.policy.rule.decide, Greedy) else []
        return [
            Section(
                "Cost and gap", [self._summary(), *self._candidates(), *notes], [gap], failed=not self.passed
            ),
            Section("Policy", [*self._policy(), *weights], levels),
            Section("Measures", [self._measures()]),
            model,
        ]

    def __repr__(self) -> str:
        return f"<Plan: {self.rule}, {self.model.objective} {self.estimates['cost']}>"
