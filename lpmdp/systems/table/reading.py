"""A policy of a user's MDP, in the user's own labels."""

from dataclasses import dataclass
from itertools import islice
from typing import Any

from lpmdp.mdp.model import row_entries
from lpmdp.presentation import Block, Table
from lpmdp.systems.reading import Reading

SHOWN = 30


@dataclass(frozen=True, eq=False)
class TableReading(Reading[Any]):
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

    def notes(self) -> list[str]:
        return [*self.system.rows.notes, *super().notes()]

    def facts(self) -> dict[str, Any]:
        size = self.evaluation.mdp.size
        return {"policy": self._states(size).records()} if size <= 1000 else {}

    def blocks(self) -> list[Block]:
        mdp = self.evaluation.mdp
        more = [f"These are the first {SHOWN} of {mdp.size:,} states; --policy FILE.csv saves all."]
        measures = super().blocks() if len(mdp.measures) > 1 else []
        return [self._states(SHOWN), *(more if mdp.size > SHOWN else []), *measures]
