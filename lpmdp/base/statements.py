"""How a system states itself in a certificate: as a table of transitions, or as a queue on a box.

Either way the result is an `instance` that the verifier reads. See docs/internals/certificate-format.md.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from math import prod
from typing import Any

from lpmdp.errors import InputError
from lpmdp.mdp.model import FiniteMDP, row_entries
from lpmdp.mdp.rounding import as_written
from lpmdp.mdp.states import Floats

TRANSITION_LIMIT = 1_000_000
Row = tuple[int, int, int, *tuple[Fraction, ...]]
"""The numbers of a state, an action and a next state, then a cell for each further column."""


def require_quotable(transitions: int) -> None:
    """Refuse a table that is too long for a certificate."""
    if transitions > TRANSITION_LIMIT:
        raise InputError(
            f"A certificate holds at most {TRANSITION_LIMIT:,} transitions, and this MDP has "
            f"{transitions:,}. Use a smaller model or truncation."
        )


@dataclass(frozen=True)
class TableStatement:
    """A finite MDP, row by row. States and actions are numbered as in the MDP that is solved."""

    instance: dict[str, Any]
    is_whole_system: bool
    """False if the table only stands for the system, so that nothing is proved about the system itself."""
    measures: Mapping[str, tuple[str, Floats]] = field(default_factory=dict)
    """Those that were given row by row: whether each is paid as cost or as cost_rate, and its cells."""

    @staticmethod
    def start_of(mdp: FiniteMDP) -> dict[str, Any]:
        """The key of a random start, if there is one."""
        if (chances := mdp.start_chances) is None:
            return {}
        return {"start": [[int(state), str(as_written(chances[state]))] for state in mdp.starts]}

    @staticmethod
    def instance_of(
        states: Iterable[Hashable],
        actions: Iterable[Hashable],
        columns: Iterable[str],
        rows: Iterable[Row],
        keys: Mapping[str, Any],
    ) -> dict[str, Any]:
        """`keys` give the criterion. The first row's state is the start."""
        return {
            "model": "table",
            **keys,
            "states": list(map(str, states)),
            "actions": list(map(str, actions)),
            "columns": ["state", "action", "next_state", *columns],
            "rows": [[*row[:3], *map(str, row[3:])] for row in rows],
        }

    @classmethod
    def of(cls, mdp: FiniteMDP) -> "TableStatement":
        """Any finite MDP, with the numbers that its builder computed."""
        require_quotable(mdp.transitions.nnz + len(mdp.cost))
        discrete, discount = mdp.time == "discrete", mdp.criterion.discount
        rows: list[Row] = []
        for state in sorted(range(mdp.size), key=lambda state: state != mdp.start):
            for pair in range(mdp.offsets[state], mdp.offsets[state + 1]):
                moves = [(target, as_written(x)) for target, x in row_entries(mdp.matrix, pair)]
                staying = 1 - sum(weight for _, weight in moves) if discrete else 0
                if staying > 0 or not moves:
                    moves.append((state, Fraction(staying)))
                action, cost = int(mdp.actions[pair]), as_written(mdp.sign * mdp.cost[pair])
                rows += [(state, action, target, weight, cost) for target, weight in moves]
        columns = ("probability", mdp.objective) if discrete else ("rate", f"{mdp.objective}_rate")
        # A finite horizon is unrolled already, so its cost is the total, or the present value, of these rows.
        keys: dict[str, Any] = {"total": True} if mdp.criterion.ends else {}
        if discount:
            keys = {"discount_factor": round(1 - discount, 15)} if discrete else {"discount_rate": discount}
        instance = cls.instance_of(mdp.states, mdp.action_labels, columns, rows, keys | cls.start_of(mdp))
        return cls(instance, is_whole_system=False)


@dataclass(frozen=True)
class LevelBox:
    """A box of levels. A level is what production raises, so waiting orders are a negative one."""

    low: tuple[int, ...]
    high: tuple[int, ...]

    @property
    def size(self) -> int:
        return prod(high - low + 1 for low, high in zip(self.low, self.high, strict=True))


Depths = Callable[[float], Sequence[int]]
"""How far below zero each level must reach, for a given share of the accuracy that is wanted."""


class QueueStatement(ABC):
    """A queue that the verifier can rebuild from its parameters, and so bound without truncation."""

    signs: tuple[int, ...]
    """A level is its sign times the state's coordinate. Action 0 idles, and action k raises level k."""
    box: LevelBox
    """The user's truncation or, without one, a box that holds the states that were solved."""
    is_given: bool
    notes: tuple[str, ...]

    @abstractmethod
    def instance(self, box: LevelBox) -> dict[str, Any]:
        """The keys of the system truncated at `box`."""

    @abstractmethod
    def mdp(self, box: LevelBox, charge_walls: bool = False) -> FiniteMDP:
        """The system's own finite MDP on `box`."""

    @abstractmethod
    def deep_boxes(self, depths: Depths) -> tuple[LevelBox, LevelBox]:
        """Where no truncation is given: a box for the finite MDP, and one for the system's lower bound."""


Statement = TableStatement | QueueStatement
UNCHARGED = "charge_walls is left out: a certificate's box drops an arrival at its edge for free."
