"""A table in a certificate: the user's own rows, so that no arithmetic of lpmdp's has to be trusted."""

from collections.abc import Mapping
from typing import Any

from lpmdp.systems.statements import TableStatement, as_written, require_quotable
from lpmdp.systems.table.columns import KNOWN
from lpmdp.systems.table.rows import Rows


def quote(rows: Rows, parameters: Mapping[str, Any]) -> TableStatement:
    """`parameters` are the model's keys."""
    require_quotable(len(rows.states))
    numbers = {name: map(as_written, cells.tolist()) for name, cells in rows.numbers.items() if name in KNOWN}
    lines = zip(
        rows.states.tolist(), rows.actions.tolist(), rows.targets.tolist(), *numbers.values(), strict=True
    )
    keys = {key: value for key, value in parameters.items() if key.startswith("discount")}
    instance = TableStatement.instance_of(rows.state_labels, rows.action_labels, numbers, lines, keys)
    return TableStatement(instance, is_whole_system=True)
