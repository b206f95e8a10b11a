"""A table as the text of a file again, for a variant of it that is to be handed out."""

import csv
import json
from io import StringIO
from typing import Any

import numpy as np

from lpmdp.files.cells import as_text
from lpmdp.files.instances import CRITERION_KEYS
from lpmdp.systems.table.columns import LABELS
from lpmdp.systems.table.system import MDP

UNSTATED = {"constraints": "under side constraints", "start": "from a random start"}


def table_file(model: MDP) -> tuple[str, dict[str, Any]]:
    """The text of a CSV file, and the keys to load it with: those that such a file cannot state."""
    mdp, given, fields = model.finite, model.changes.rescaled(model.rows), model.to_dict()
    order = np.argsort(given.states != mdp.start, kind="stable")  # The first row's state is the start.
    numbers = dict(given.numbers)
    if model.stages and (terminal := model.terminal()) is not None:
        numbers[f"terminal_{mdp.objective}"] = terminal[given.states]
    keys = {"constraints": fields["constraints"]} if model.constraints else {}
    if mdp.start_chances is not None:
        keys["start"] = {str(mdp.states[state]): float(mdp.start_chances[state]) for state in mdp.starts}

    text = StringIO()
    text.writelines(f"# {key} = {json.dumps(fields[key])}\n" for key in CRITERION_KEYS if key in fields)
    text.writelines(f"# It is to be solved {UNSTATED[key]} that this file cannot state.\n" for key in keys)
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(as_text, [*LABELS, *numbers]))
    states, actions = ([as_text(str(x)) for x in own] for own in (given.state_labels, given.action_labels))
    for row in order.tolist():
        labels = states[given.states[row]], actions[given.actions[row]], states[given.targets[row]]
        cells = (repr(float(column[row])).removesuffix(".0") for column in numbers.values())
        writer.writerow([*labels, *cells])
    return text.getvalue(), keys
