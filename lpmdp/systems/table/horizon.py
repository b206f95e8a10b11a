"""A table over a finite horizon: its terminal costs, and a policy that depends on the stage."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import groupby, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lpmdp.base.charts import Panel, Scale
from lpmdp.base.reading import Reading
from lpmdp.errors import InputError
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.states import Floats, Ints
from lpmdp.presentation import Block, Table
from lpmdp.systems.table.columns import TERMINAL
from lpmdp.systems.table.reading import SHOWN, TableReading
from lpmdp.systems.table.rows import Rows
from lpmdp.systems.table.starts import state_named

SPELLS = 8
"""The most changes of action that are written out for one state."""


def terminal_values(mdp: FiniteMDP, rows: Rows, keys: Mapping[str, Any]) -> Floats | None:
    """What each state costs or earns after the last stage: its column, changed by the key of that name."""
    name = f"terminal_{mdp.objective}"
    for other in TERMINAL:
        if other != name and (other in rows.numbers or keys[other] is not None):
            raise InputError(f"The table has {mdp.objective}s, so {other} must be {name}. Mind the sign.")
    if name not in rows.numbers and keys[name] is None:
        return None
    values = np.zeros(mdp.size)
    if (column := rows.numbers.get(name)) is not None:
        values[rows.states] = column
        rows.refuse(
            values[rows.states] != column,
            lambda row: (
                f"{name} is {column[row]:g} here and {values[rows.states[row]]:g} on the state's last row. "
                "It is paid for being in that state at the end, so make it the same on each."
            ),
        )
    for label, value in (keys[name] or {}).items():
        values[state_named(mdp.states, label, name)] = value
    return values


def without_terminal_column(mdp: FiniteMDP) -> FiniteMDP:
    """Under any other criterion that column is a measure like the rest."""
    return replace(mdp, measures={name: m for name, m in mdp.measures.items() if name not in TERMINAL})


@dataclass(frozen=True, eq=False)
class StagedReading(TableReading):
    """The evaluation is on the unrolled MDP. The user is shown the table's own states, stage by stage."""

    def _by_stage(self, per_state: NDArray[Any]) -> NDArray[Any]:
        """Stages by states, with a last row for the terminal stage."""
        return per_state[:-1].reshape(-1, self.system.finite.size)

    def facts(self) -> dict[str, Any]:
        mdp = self.evaluation.mdp
        if (count := self.system.stages * self.system.finite.size) > 1000:
            return {}
        records = self._states(count).records()
        return {
            "policy": [{"stage": s, **r, "state": x} for (s, x), r in zip(mdp.states, records, strict=False)]
        }

    def blocks(self) -> list[Block]:
        table, mdp = self.system.finite, self.evaluation.mdp
        actions = self._by_stage(self.evaluation.policy.actions)[:-1]
        rows = [
            (label, mdp.sign * float(value) + 0.0, self._spells(actions[:, state]))
            for state, (label, value) in enumerate(
                zip(islice(table.states, SHOWN), self.values(), strict=False)
            )
        ]
        more = [f"These are the first {SHOWN} of {table.size:,} states; --policy FILE.csv saves all."]
        return [
            Table("Policy", ("state", "value at stage 0", "action (stages)"), rows),
            *(more if table.size > SHOWN else []),
            *(Reading.blocks(self) if len(mdp.measures) > 1 else []),
        ]

    def _spells(self, actions: NDArray[Any]) -> str:
        """Such as "keep (0-3), sell (4)"."""
        spells, labels = [], self.evaluation.mdp.action_labels
        for code, run in islice(groupby(range(len(actions)), actions.__getitem__), SPELLS + 1):
            first, *later = run
            spells.append(f"{labels[code]} ({first}-{later[-1]})" if later else f"{labels[code]} ({first})")
        return ", ".join(spells if len(spells) <= SPELLS else [*spells[:SPELLS], "..."])

    def panel(self) -> Panel:
        """The stages against the table's one coordinate, or against all its states in order."""
        numbers = self._by_stage(np.arange(self.evaluation.mdp.size))[:-1]
        line = self._placed.panel() if self._placed else None
        if line is None or not line.is_line:
            line = Panel([Scale.of_labels("state", self.system.finite.states)], np.arange(numbers.shape[1]))
        return Panel([Scale("stage", np.arange(len(numbers))), *line.scales], numbers[:, line.states])

    def _uses(self) -> tuple[Ints, Floats, Floats]:
        evaluation, count = self.evaluation, self.system.stages
        times = evaluation.occupation @ evaluation.policy.selection
        uses = times[: count * len(self.system.finite.cost)].reshape(count, -1)
        pairs = np.flatnonzero(uses.any(axis=0))
        return pairs, uses[:, pairs], self._by_stage(evaluation.priced.values)[1:]

    def derivatives(self) -> dict[str, tuple[float, float]]:
        """A number of the table acts at every stage, so its slopes add up."""
        evaluation, table, found = self.evaluation, self.system.finite, super().derivatives()
        if (terminal := self.system.terminal()) is not None:
            ends = zip(
                table.states, terminal.tolist(), self._by_stage(evaluation.occupation)[-1], strict=True
            )
            found |= {f"terminal_{table.objective}[{state}]": (paid, float(x)) for state, paid, x in ends}
        return found
