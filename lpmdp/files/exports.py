"""Write a model for other tools: its LP as LP or MPS, and its MDP as a table, NumPy arrays or Storm's DRN."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from lpmdp.base.system import System
from lpmdp.errors import InputError, TooLargeError, choice
from lpmdp.files.drn_export import drn_lines
from lpmdp.files.tables import write_table
from lpmdp.files.text import PathLike, replacing
from lpmdp.learning.spaces import Spaces
from lpmdp.mdp.model import FiniteMDP, row_entries
from lpmdp.solving.restrictions import Orders, Restriction, best_under, restriction_of
from lpmdp.solving.solve import goal_for, truncate

PROGRAMS = ("lp", "mps")
FORMATS = (*PROGRAMS, "csv", "xlsx", "npz", "drn")


@dataclass(frozen=True)
class Exported:
    notes: list[str]
    """What a reader of the file needs to know."""
    objective: float | None = None
    """The optimal objective of an LP, as the file states that objective."""


def export(
    model: System,
    path: PathLike,
    *,
    form: str | None = None,
    tolerance: float | None = None,
    deterministic: bool = False,
    monotone: Orders | None = None,
) -> None:
    """Write the model in the format that the file's ending names: .lp, .mps, .csv, .xlsx, .npz or .drn.

    An LP is by default in the textbook form, whose optimal objective is the optimal cost. An MPS file always
    minimises, so an objective to maximise is negated. QuantEcon can solve an .npz only if it is discounted.
    With `deterministic` or `monotone`, as in `solve`, an .lp or .mps file holds the mixed-integer program.
    """
    write_export(model, path, form, tolerance, restriction_of(deterministic, monotone))


def write_export(
    model: System,
    path: PathLike,
    form: str | None,
    tolerance: float | None,
    restriction: Restriction | None = None,
) -> Exported:
    """`export`, with what there is to say about the file."""
    kind = choice("file ending", Path(path).suffix.lower().lstrip("."), FORMATS)
    if restriction:
        if kind not in PROGRAMS or form not in (None, "textbook"):
            raise InputError(
                "A deterministic or monotone policy is a mixed-integer program in the textbook form. "
                "Export .lp or .mps, and leave out the form."
            )
        from lpmdp.files.programs import write_integer_program  # It loads Pyomo, which is slow.
        from lpmdp.solving.changed.known import KnownProgram

        known = KnownProgram.restricted(best_under(model, restriction, tolerance), restriction)
        notes, objective = write_integer_program(known, path, kind)
        return Exported([*notes, *model.notes()], objective)
    if kind in PROGRAMS:
        from lpmdp.files.programs import write_program  # It loads Pyomo, which is slow.

        notes, objective = write_program(model, path, kind, form or "textbook", tolerance)
        return Exported([*notes, *model.notes()], objective)
    if form or model.constraints:
        raise InputError(
            f"A .{kind} file holds the MDP alone, with no LP form or constraints. Export .lp or .mps."
        )
    mdp = truncate(model, goal_for(tolerance, "lp")).mdp
    if kind == "npz":
        _write_arrays(model, mdp, path)
    elif kind == "drn":
        write_drn(mdp, path)
    else:
        _write_table(model, mdp, path)
    notes = [*_notes(mdp, kind), *(mdp.states.legend() if kind != "drn" else ())]
    if len(mdp.starts) > 1 and kind != "npz":
        notes.append(f"A .{kind} file holds one start, so it has the likeliest, {mdp.states[mdp.start]!r}.")
    return Exported([*notes, *model.notes()])


def _notes(mdp: FiniteMDP, kind: str) -> list[str]:
    if mdp.criterion.stages:
        discount = mdp.criterion.discount
        return [
            "The file has a copy of the states for each stage, and then an end. Its optimum is "
            + (
                f"that under a discount factor of {1 - discount:g}."
                if discount
                else "its total until the end."
                + (" Give --total when you solve it." if kind in ("csv", "xlsx") else "")
            )
        ]
    if kind in ("csv", "xlsx") and mdp.criterion.ends:
        return ["A table holds no criterion. Give --total again when you solve the file."]
    if kind == "npz" and not mdp.criterion.discount:
        return [
            "The model has no discount, so discount_factor is 1, and QuantEcon cannot solve it over an "
            "infinite horizon. For QuantEcon, export it with a discount rate or factor."
        ]
    if kind in ("csv", "xlsx") and not mdp.criterion.has_gain:
        return ["A table holds no discount. Give it again when you solve the file."]
    return []


def uniformised(mdp: FiniteMDP) -> tuple[csr_array, np.ndarray, float]:
    """Probabilities, costs and discount factor of a discrete-time MDP with the same optimal cost."""
    leaving = np.asarray(mdp.matrix.sum(axis=1))
    rate = 1.0 if mdp.time == "discrete" else float(leaving.max()) or 1.0
    matrix = csr_array(mdp.matrix / rate + mdp.incidence() * np.maximum(1 - leaving / rate, 0)[:, None])
    matrix.eliminate_zeros()
    matrix.sort_indices()
    if mdp.time == "discrete" or mdp.criterion.has_gain:
        return matrix, mdp.cost, 1 - mdp.criterion.discount
    return matrix, mdp.cost / (rate + mdp.criterion.discount), rate / (rate + mdp.criterion.discount)


def _write_table(model: System, mdp: FiniteMDP, path: PathLike) -> None:
    own = [name for name in mdp.measures if name not in mdp.components] if model.model == "table" else []
    # Beside rates, a column counts once at each transition unless its name says that it is a rate too.
    moves = np.where(mdp.outflow > 0, mdp.outflow, 1.0) if mdp.time != "discrete" else 1.0
    measures = {name: mdp.measure(name) / (1.0 if name.endswith("_rate") else moves) for name in own}
    discrete, noun = mdp.time == "discrete", "cost" if mdp.sign > 0 else "reward"
    matrix = uniformised(mdp)[0] if discrete else mdp.matrix
    states, actions = [str(state) for state in mdp.states], [str(action) for action in mdp.action_labels]

    def rows() -> Iterator[list[Any]]:
        for state in (mdp.start, *range(mdp.start), *range(mdp.start + 1, mdp.size)):
            for pair in range(mdp.offsets[state], mdp.offsets[state + 1]):
                for target, size in row_entries(matrix, pair) or [(state, 1.0 if measures else 0.0)]:
                    payoff = mdp.sign * float(mdp.cost[pair]) + 0.0
                    measured = [float(values[pair]) for values in measures.values()]
                    yield [states[state], actions[mdp.actions[pair]], states[target], size, payoff, *measured]

    tail = ("probability", noun, *measures) if discrete else ("rate", f"{noun}_rate", *measures)
    write_table(path, ("state", "action", "next_state", *tail), rows())


def _write_arrays(model: System, mdp: FiniteMDP, path: PathLike) -> None:
    """QuantEcon's state-action layout. It maximises, so the rewards are the costs negated."""
    matrix, cost, factor = uniformised(mdp)
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez_compressed(
            file,
            rewards=-cost,
            data=matrix.data,
            indices=matrix.indices,
            indptr=matrix.indptr,
            state_indices=mdp.owners,
            action_indices=mdp.actions.astype(np.int32),
            discount_factor=factor,
            start=mdp.start,
            start_probabilities=mdp.initial,
            states=np.array([str(state) for state in mdp.states]),
            actions=np.array([str(action) for action in mdp.action_labels]),
            **_as_numbers(model, mdp),
        )


def _as_numbers(model: System, mdp: FiniteMDP) -> dict[str, Any]:
    """The states as an environment observes them, and the index there of each action, or -1."""
    if (dynamics := model.dynamics) is None:
        points = np.column_stack([mdp.lattice.flat(x) for x in mdp.lattice.mesh()])
        return {"coordinates": points, "coordinate_names": np.array(mdp.states.columns)}
    numbers = {
        "coordinates": np.array([dynamics.state_point(state) for state in mdp.states]),
        "coordinate_names": np.array([axis.name for axis in dynamics.axes]),
    }
    with suppress(TooLargeError):
        indices = {label: index for index, label in enumerate(Spaces(model).labels)}
        numbers["environment_actions"] = np.array([indices.get(label, -1) for label in mdp.action_labels])
    return numbers


def write_drn(mdp: FiniteMDP, path: PathLike) -> None:
    with replacing(path) as temporary, temporary.open("w", encoding="ascii") as file:
        file.writelines(drn_lines(mdp, *uniformised(mdp)))
