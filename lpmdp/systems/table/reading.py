"""A policy of a user's MDP, in the user's own labels."""

from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from lpmdp.base.charts import Panel
from lpmdp.base.reading import Reading
from lpmdp.mdp.model import row_entries
from lpmdp.mdp.states import Coordinates, Floats, Ints
from lpmdp.presentation import Block, Chart, Table
from lpmdp.rules.decisions import Decisions, as_batch
from lpmdp.systems.table.coordinates import Placed
from lpmdp.systems.table.diagram import diagram
from lpmdp.systems.table.entries import paid_by_moves, pair_name, weight_of
from lpmdp.systems.table.instants import Borrowed

SHOWN = 30


@dataclass(frozen=True, eq=False)
class TableReading(Reading[Any]):
    @property
    def _borrowed(self) -> Borrowed | None:
        return self.system.changes.borrowed

    @cached_property
    def _placed(self) -> Placed | None:
        return Placed.of(self.system.finite)

    def decide(self, points: Coordinates) -> Decisions:
        return self.decisions.at(self.system.dynamics.numbers(as_batch(points)))

    def values(self) -> Floats:
        evaluation = self.evaluation
        if self._borrowed is None or not evaluation.mdp.criterion.has_gain:
            return super().values()
        lent = evaluation.gain * self._borrowed.lead
        return evaluation.values + lent - lent[evaluation.mdp.start]

    def occupation(self) -> Floats:
        if self._borrowed is None:
            return super().occupation()
        return self.evaluation.times * self.evaluation.policy.per_state(self._borrowed.kept)

    def _states(self, count: int) -> Table:
        evaluation, mdp = self.evaluation, self.evaluation.mdp
        columns = {"value": mdp.sign * self.values() + 0.0, mdp.criterion.occupation_name: self.occupation()}
        columns |= {"gain": mdp.sign * evaluation.gain + 0.0} if mdp.criterion.has_gain else {}
        labels = [mdp.action_labels[code] for code in evaluation.policy.actions[:count]]
        rows = zip(
            islice(mdp.states, count), labels, *(c[:count].tolist() for c in columns.values()), strict=True
        )
        return Table("Policy", ["state", "action", *columns], list(rows))

    def thresholds(self) -> dict[str, Any]:
        """A table's states have no order, so a small one gives its actions, at any first stage."""
        table, mdp = self.system.finite, self.evaluation.mdp
        codes = self.evaluation.policy.actions[: table.size] if table.size <= SHOWN else ()
        actions = zip(table.states, codes, np.diff(table.offsets), strict=False)
        return {
            f"action[{state}]": str(mdp.action_labels[code]) for state, code, count in actions if count > 1
        }

    def derivatives(self) -> dict[str, tuple[float, float]]:
        """By the envelope theorem. Raising a probability lowers that of staying by as much."""
        mdp, found = self.system.finite, {}
        pairs, uses, values = self._uses()
        weight, paid = weight_of(mdp), paid_by_moves(self.system.rows, mdp, self._prices())
        later = values * (1 - self.evaluation.mdp.criterion.discount if mdp.time == "discrete" else 1.0)
        for pair, use in zip(pairs.tolist(), uses.T, strict=True):
            state, payoff = mdp.owners[pair], mdp.sign * float(mdp.cost[pair]) + 0.0
            name, amounts = pair_name(mdp, pair), dict(row_entries(paid, pair))
            # An instant decision has no rates, so every pair's cost is then taken as paid once.
            duration = 1.0 if self._borrowed is None else float(self._borrowed.durations[pair])
            found[f"{mdp.objective}[{name}]"] = payoff * duration, float(use.sum()) / duration
            for target, size in row_entries(mdp.transitions, pair) if self._borrowed is None else ():
                slope = mdp.sign * float(use @ (amounts[target] + later[:, target] - later[:, state]))
                found[f"{weight}[{name}, {mdp.states[target]}]"] = size, slope
        return found

    def _prices(self) -> dict[str, float]:
        """What a unit of each of the table's columns adds to the cost, with the constraints' prices."""
        mdp, span = self.system.finite, self.evaluation.mdp.criterion.span
        prices = dict.fromkeys(mdp.components, float(mdp.sign))
        for constraint, (_, price) in zip(self.system.constraints, self.optimum.constraints, strict=True):
            if isinstance(constraint.measure, str) and constraint.name in mdp.measures:
                side = 1 if constraint.at_least is None else -1
                prices[constraint.name] = prices.get(constraint.name, 0.0) + side * price / span
        return prices

    def _uses(self) -> tuple[Ints, Floats, Floats]:
        """The table's pairs that the policy takes; by stage, the time in each and the values that follow."""
        evaluation, mdp = self.evaluation, self.evaluation.mdp
        used, values = evaluation.policy.selection.tocoo(), evaluation.priced.values
        times = evaluation.occupation[used.row] * used.data * mdp.criterion.span
        # Where the process stays for ever, any cost would make a total infinite.
        endless = mdp.criterion.ends & (mdp.ended | evaluation.lasting | ~np.isfinite(values))[used.row]
        return used.col[~endless], times[None, ~endless], values[None]

    def notes(self) -> list[str]:
        return [*super().notes(), *self._truncation_notes(), *self._mixing_notes()]

    def _truncation_notes(self) -> list[str]:
        if self._placed is None:
            return []
        # Over stages, the states of the table come once for each stage.
        size, occupation = self.system.finite.size, np.nan_to_num(self.occupation(), posinf=0.0)
        share, where = self._placed.busiest_edge(
            occupation[: len(occupation) // size * size].reshape(-1, size).sum(axis=0)
        )
        if not share > self.tolerance:
            return []
        return [
            f"The policy spends {100 * share:.3g}% of its time where {where}. If that limit only cuts off a "
            "larger model, the error from this truncation is unknown: error_estimate covers the table as "
            "given. Raise the limit until the cost settles, or declare the model as events or periods, "
            "which lpmdp truncates and checks itself (docs/reference/models.md)."
        ]

    def _mixing_notes(self) -> list[str]:
        policy = self.evaluation.policy
        if self._borrowed is None or policy.mixture is None:
            return []
        mdp, notes = policy.mdp, []
        for state in np.flatnonzero(np.diff(policy.mixture.indptr) > 1).tolist():
            shares = dict(row_entries(policy.mixture, state))
            counts = np.array(list(shares.values())) / self._borrowed.durations[list(shares)]
            chances = ", ".join(
                f"{mdp.action_labels[mdp.actions[pair]]!r} with probability {chance:.6g}"
                for pair, chance in zip(shares, counts / counts.sum(), strict=True)
            )
            notes.append(
                f"Some decisions take no time, so go by these chances and not by the shares: at each "
                f"decision in state {mdp.states[state]!r}, take {chances}."
            )
        return notes

    def panel(self) -> Panel:
        return (self._placed and self._placed.panel()) or super().panel()

    def policy_charts(self) -> list[Chart]:
        """A small table is a transition diagram, unless its labels count something."""
        evaluation, mdp = self.evaluation, self.evaluation.mdp
        if mdp.criterion.stages or (self._placed and self._placed.is_lattice):
            return super().policy_charts()
        values, name = self.values(), "relative value" if mdp.criterion.has_gain else "value"
        if evaluation.has_several_gains:
            values, name = evaluation.gain, "gain"
        chart = diagram(evaluation.policy, mdp.sign * values + 0.0, name, self._borrowed is None)
        return [chart] if chart else super().policy_charts()

    def facts(self) -> dict[str, Any]:
        size = self.evaluation.mdp.size
        return {"policy": self._states(size).records()} if size <= 1000 else {}

    def blocks(self) -> list[Block]:
        mdp = self.evaluation.mdp
        more = [f"These are the first {SHOWN} of {mdp.size:,} states; --policy FILE.csv saves all."]
        measures = super().blocks() if len(mdp.measures) > 1 else []
        return [self._states(SHOWN), *(more if mdp.size > SHOWN else []), *measures]
