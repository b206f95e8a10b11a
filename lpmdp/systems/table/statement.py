"""A table in a certificate: the user's own rows, so that no arithmetic of lpmdp's has to be trusted."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from lpmdp.base.statements import TableStatement, require_quotable
from lpmdp.errors import InputError
from lpmdp.mdp.model import FiniteMDP
from lpmdp.mdp.rounding import SUM_TOLERANCE, as_written
from lpmdp.systems.table.columns import KNOWN, TERMINAL
from lpmdp.systems.table.prepare import Changes
from lpmdp.systems.table.rows import Rows
from lpmdp.verifier.tables import STAGED_ROW_LIMIT


def quote(changes: Changes, mdp: FiniteMDP, parameters: Mapping[str, Any]) -> TableStatement:
    """`mdp` is the one that is solved, and `parameters` are the model's keys."""
    rows = changes.given.only(np.argsort(changes.given.states != mdp.start, kind="stable"))
    require_quotable(len(rows.states))
    numbers = {name: map(as_written, cells.tolist()) for name, cells in rows.numbers.items() if name in KNOWN}
    lines = zip(
        rows.states.tolist(), rows.actions.tolist(), rows.targets.tolist(), *numbers.values(), strict=True
    )
    keys = _criterion(rows, mdp, parameters)
    if "probability" in numbers:
        sums = np.bincount(rows.pairs()[1], rows.numbers["probability"])
        keys |= {"rescale": True} if np.abs(sums - 1).max() > SUM_TOLERANCE else {}
    keys |= TableStatement.start_of(mdp)
    if changes.borrowed:
        keys["leads"] = [str(Fraction(lead)) for lead in changes.borrowed.lead.tolist()]
    instance = TableStatement.instance_of(rows.state_labels, rows.action_labels, numbers, lines, keys)
    measures = {
        name: ("cost_rate" if rows.accrues(name) else "cost", cells)
        for name, cells in rows.numbers.items()
        if name not in TERMINAL
    }
    return TableStatement(instance, is_whole_system=True, measures=measures)


def _criterion(rows: Rows, mdp: FiniteMDP, parameters: Mapping[str, Any]) -> dict[str, Any]:
    discounts = {key: value for key, value in parameters.items() if key.startswith("discount")}
    if (count := mdp.criterion.stages) is None:
        return {"total": True} if mdp.criterion.ends else discounts
    if count * len(rows.states) > STAGED_ROW_LIMIT:
        raise InputError(
            f"A certificate's stages times its rows are at most {STAGED_ROW_LIMIT:,}, and this "
            f"table has {count:,} stages of {len(rows.states):,} rows. Use fewer stages."
        )
    size = len(rows.state_labels)
    terminal = mdp.sign * mdp.cost[mdp.offsets[count * size : (count + 1) * size]]
    return discounts | {"stages": count, "terminal": [str(as_written(cost)) for cost in terminal.tolist()]}
