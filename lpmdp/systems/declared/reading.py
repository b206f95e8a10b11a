"""An answer in the terms of the model that a user declared."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import isfinite
from typing import Any

from numpy.typing import NDArray

from lpmdp.base.charts import Panel
from lpmdp.base.listed import ListedReading
from lpmdp.base.reading import Finding
from lpmdp.mdp.states import Floats
from lpmdp.presentation import Block, Chart
from lpmdp.rules.rule import Rule
from lpmdp.systems.declared.pictures import Pictures
from lpmdp.systems.declared.structure import structure
from lpmdp.systems.declared.unpaid import unpaid
from lpmdp.systems.declared.words import columns, sentences
from lpmdp.systems.declared.words.describe import Description, describe
from lpmdp.truncation.box import ComparedBox


@dataclass(frozen=True, eq=False)
class DeclaredReading(ListedReading[Any]):
    def __getstate__(self) -> dict[str, Any]:
        """The policy's description holds local functions, which cannot be pickled. It is found again."""
        return {name: value for name, value in vars(self).items() if name != "_parts"}

    def rule(self) -> Rule[Any]:
        return self.given or replace(super().rule(), notes=self._unpaid)

    def values(self) -> Floats:
        """The move that ends the process pays for the end, but users look for that payoff at the end."""
        dynamics = self.system.dynamics
        return super().values() + (dynamics.end_payoffs(self.expansion.points) if dynamics.ends else 0.0)

    @cached_property
    def _unpaid(self) -> tuple[str, ...]:
        return () if self.given else tuple(unpaid(self.system.dynamics, self.expansion))

    def levels(self) -> Mapping[str, Any]:
        return self.given_levels

    def thresholds(self) -> dict[str, Any]:
        return {"policy": sentences.summary(self, self._parts), **columns.thresholds(self._parts)}

    def structure(self) -> list[Finding]:
        return structure(self)

    def _trusted_ranges(self) -> dict[str, Any] | None:
        """`trusted_region` by name. A variable with a list has the labels in its range."""
        if self.trusted_region is None:
            return None
        ends = zip(self.expansion.dynamics.shown_axes, self.trusted_region, strict=True)
        return {
            axis.name: axis.labels[low : high + 1] if axis.labels else (low, high)
            for axis, (low, high) in ends
        }

    def facts(self) -> dict[str, Any]:
        if self.given is not None:
            return {}
        return {
            "trusted_region": self._trusted_ranges(),
            "trusted_states": int(self.shown.picked(self.trusted).sum()),
            "trusted_share": self.trusted_share,
            "policy_shape": sentences.records(self, self._parts),
        }

    @cached_property
    def _parts(self) -> list[Description]:
        return describe(self)

    def policy_columns(self) -> dict[str, NDArray[Any]]:
        return {"trusted": self.trusted} if self.given is None else {}

    @cached_property
    def _pictures(self) -> Pictures:
        return Pictures(self)

    def panel(self) -> Panel:
        return self._pictures.panel()

    def policy_charts(self) -> list[Chart]:
        return self._pictures.policy()

    def charts(self) -> list[Chart]:
        return super().charts() if self.system.decisions else self.state_charts()

    def _trust(self) -> list[Block]:
        if self.given is not None or (self.trusted.all() and not self.expansion.outside.size):
            return []
        if not self.trusted.any():
            return ["The truncation may have decided the action in any state."]
        missing = 1 - self.trusted_share
        share = f"all but {missing:.1g} of its time" if missing > 1e-15 else "all of its time"
        if missing > 0.01:
            share = f"{self.trusted_share:.0%} of its time"
        trusted = self.shown.picked(self.trusted)
        count = f"{trusted.sum():,} of the {len(trusted):,} states"
        text = (
            f"Estimated: truncation does not affect the actions in {count}. The policy spends {share} in "
            'these "trusted" states.'
        )
        ranges = [
            f"{axis.name} from {axis.label(low)} to {axis.label(high)}"
            for axis, (low, high) in zip(
                self.expansion.dynamics.shown_axes, self.trusted_region or (), strict=False
            )
            if (low, high) != (axis.low, axis.high)
        ]
        text += f" They include every reachable state with {', '.join(ranges)}." if ranges else ""
        return [text]

    def blocks(self) -> list[Block]:
        words = sentences.blocks(self, self._parts) if self.given is None else []
        return [*words, *self._trust(), *super().blocks()]

    def notes(self) -> list[str]:
        return [*super().notes(), *self._unpaid, *self._box_notes()]

    def _box_notes(self) -> list[str]:
        box = self.truncation
        if not isinstance(box, ComparedBox):
            return []
        if box.free is None:
            reason = f" Without it there is none: {box.obstacle}" if box.obstacle else ""
            return [f"This answer is for the given truncation alone.{reason}"]
        states, answer = box.free
        error, mdp = box.error(self.evaluation), answer.mdp
        if isfinite(error) and error <= max(self.tolerance, 1e-4) * abs(self.cost):
            return []
        return [
            f"The given truncation changes the answer. Without it the {mdp.objective} is about "
            f"{mdp.sign * answer.own_cost:.8g} +- {states.error(answer):.1g}. Widen it, or leave it out."
        ]
