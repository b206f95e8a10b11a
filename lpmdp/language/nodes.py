"""An expression as a graph of operations, and its values on a batch.

Every value is a float: true is 1, and a label is its number in the model's list of labels. An operation that
fails gives NaN, which spreads to whatever uses it. So a branch that is not taken cannot fail.
"""

from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial, reduce
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from lpmdp.mdp.states import Floats

COMPARISONS: dict[str, Callable[..., Any]] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
SAFE: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "min": np.minimum,
    "max": np.maximum,
    "abs": np.abs,
    "floor": np.floor,
    "ceil": np.ceil,
}
FALLIBLE: dict[str, Callable[..., Any]] = {
    "/": np.divide,
    "//": np.floor_divide,
    "%": np.mod,
    "**": np.power,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
}
HELD_LIMIT = 1 << 23
"""The most intermediate values that are held for one expression."""


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """Equal expressions are one object, so that what they share is worked out once."""

    operation: str
    """A key of the tables above, or "number", "variable", "if" (test, then, else), "item" (place, items)."""
    arguments: tuple["Node", ...]
    value: Any
    """A number's value, or a variable's name."""
    names: frozenset[str]
    """The variables that it reads."""
    can_fail: bool

    def __reduce__(self) -> tuple[Any, ...]:
        return _interned, (self.operation, self.arguments, self.value)

    @property
    def is_number(self) -> bool:
        return self.operation == "number"

    @cached_property
    def table(self) -> Floats | None:
        """The items of an "item", if all are numbers."""
        items = self.arguments[1:]
        return np.array([item.value for item in items]) if all(item.is_number for item in items) else None


_known: WeakValueDictionary[tuple[Any, ...], Node] = WeakValueDictionary()


def _interned(operation: str, arguments: tuple[Node, ...], value: Any = None) -> Node:
    if (found := _known.get((operation, arguments, value))) is not None:
        return found
    own = frozenset([value] if operation == "variable" else [])
    names = own.union(*(argument.names for argument in arguments))
    can_fail = operation in FALLIBLE or operation == "item" or any(a.can_fail for a in arguments)
    _known[operation, arguments, value] = made = Node(operation, arguments, value, names, can_fail)
    return made


def number(value: float) -> Node:
    """The node of a constant."""
    return _interned("number", (), float(value) + 0.0)


def variable(name: str) -> Node:
    """The node of a name whose values a batch supplies."""
    return _interned("variable", (), name)


def node(operation: str, *arguments: Node) -> Node:
    """An operation on other nodes. What does not depend on a variable is worked out now."""
    if operation == "if" and arguments[0].is_number:
        return arguments[1] if arguments[0].value else arguments[2]
    made = _interned(operation, arguments)
    if all(argument.is_number for argument in arguments):
        with np.errstate(all="ignore"):
            value = _apply(made, [np.float64(argument.value) for argument in arguments])
        if np.isfinite(value):
            return number(value)
    return made


ZERO, ONE = number(0), number(1)
OUTSIDE = _interned("item", (number(-1), ZERO))
"""The entry of a member that is not in its set. It fails wherever it is used."""


def in_order(roots: Iterable[Node], known: Container[Node] = ()) -> list[Node]:
    """The nodes that `roots` need, each after its arguments. The search stops at those that are known."""
    done: dict[Node, None] = {}
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        top, is_ready = stack.pop()
        if is_ready:
            done[top] = None
        elif top not in done and top not in known:
            stack.append((top, True))
            stack += [(argument, False) for argument in reversed(needs(top))]
    return list(done)


def substituted(root: Node, changes: Mapping[Node, Node]) -> Node:
    """An expression with some of its nodes replaced, all at once."""
    new = dict(changes)
    for at in in_order([root], changes):
        new[at] = node(at.operation, *(new.get(a, a) for a in at.arguments)) if at.arguments else at
    return new[root]


def is_always_zero(root: Node) -> bool:
    """Whether a factor of 0 makes an expression 0, whatever its variables are."""
    zeros = {ZERO}
    for at in in_order([root]):
        parts = [argument in zeros for argument in at.arguments]
        if at.operation in ("if", "item"):
            is_zero = all(parts[1:])
        elif at.operation in ("*", "/"):
            is_zero = parts[0] or (parts[1] and at.operation == "*")
        else:
            is_zero = at.operation in SAFE and all(parts)
        zeros |= {at} if is_zero else set()
    return root in zeros


def is_whole(value: Node) -> bool:
    """Whether an expression of whole-numbered variables is free of rounding."""
    return not any(
        at.operation in ("/", "**", "sqrt", "exp", "log")
        or any(part.is_number and part.value % 1 for part in (at, *at.arguments))
        for at in in_order([value])
    )


def gathered(root: Node, late: frozenset[str], exact: Callable[[Node], bool]) -> Node:
    """An expression in whose sums the terms without a `late` name are added up first, where that is `exact`.

    So d - x - y becomes (0 - x - y) + d, in which x and y count only by their sum.
    """
    new: dict[Node, Node] = {}
    early: dict[Node, Node] = {}
    rest: dict[Node, Node] = {}
    for at in in_order([root]):
        if not at.names & late:
            new[at], early[at], rest[at] = at, at, ZERO
        elif at.operation in ("+", "-") and exact(at):
            for parts in (early, rest):
                parts[at] = _combined(at.operation, *(parts[argument] for argument in at.arguments))
            new[at] = _combined("+", early[at], rest[at])
        else:
            new[at] = node(at.operation, *(new.get(a, a) for a in at.arguments)) if at.arguments else at
            early[at], rest[at] = ZERO, new[at]
    return new[root]


def _combined(operation: str, left: Node, right: Node) -> Node:
    if right is ZERO:
        return left
    return right if left is ZERO and operation == "+" else node(operation, left, right)


def needs(at: Node) -> tuple[Node, ...]:
    """The arguments that must be worked out: all but the numbers of a table."""
    return at.arguments[:1] if at.operation == "item" and at.table is not None else at.arguments


def _apply(at: Node, values: list[Any]) -> Any:
    operation = at.operation
    if operation == "number":
        return np.float64(at.value)
    if operation in SAFE:
        return SAFE[operation](*values)
    if operation == "item":
        return _item(at, values[0], values[1:])
    if operation == "if":
        result, tested = np.where(values[0] != 0, values[1], values[2]), values[:1]
    elif operation in COMPARISONS:
        result, tested = COMPARISONS[operation](*values).astype(float), values
    else:
        result, tested = FALLIBLE[operation](*values), values
        result = np.where(np.isfinite(result), result, np.nan)
    for argument, value in zip(at.arguments, tested, strict=False):
        if argument.can_fail:
            result = np.where(np.isnan(value), np.nan, result)
    return result


def _item(at: Node, place: Any, items: list[Any]) -> Any:
    valid = (place >= 0) & (place < len(at.arguments) - 1) & (place == np.floor(place))
    if at.table is not None:
        return np.where(valid, at.table[np.where(valid, place, 0).astype(np.intp)], np.nan)
    result: Any = np.nan
    for k, item in enumerate(items):
        result = np.where(place == k, item, result)
    return result


@lru_cache(maxsize=1024)
def _steps(root: Node, given: tuple[Node, ...]) -> list[tuple[Node, tuple[Node, ...]]]:
    """The nodes to work out, each with its arguments. On a small batch, finding them is most of the work."""
    return [(step, needs(step)) for step in in_order([root], set(given))]


class Values:
    """The value of any node on a batch, given those of some nodes, such as the variables."""

    def __init__(self, size: int, given: Mapping[Node, Any]) -> None:
        self.size, self.given = size, given
        self._known = dict(given)

    def __getitem__(self, root: Node) -> Floats:
        known = self._known
        if root not in known:
            steps = _steps(root, tuple(self.given))
            if len(steps) * self.size > HELD_LIMIT and self.size > 1:
                halves = np.array_split(np.arange(self.size), 2)
                known[root] = np.concatenate([self.rows(half)[root] for half in halves])
            else:
                with np.errstate(all="ignore"):
                    for step, arguments in steps:
                        if step not in known:
                            known[step] = _apply(step, [known[argument] for argument in arguments])
        value = known[root]
        if not (isinstance(value, np.ndarray) and value.ndim):
            known[root] = value = np.full(self.size, value, dtype=float)
        return value

    def rows(self, rows: Any, more: Mapping[Node, Any] | None = None) -> "Values":
        """The given values in some rows, by number, and `more` for those rows."""
        kept = {key: value[rows] if np.ndim(value) else value for key, value in self.given.items()}
        return Values(len(rows), {**kept, **(more or {})})

    def failure(self, root: Node, row: int) -> str:
        """Why a node has no finite value in a row."""
        at = root
        while True:
            values = [float(self[argument][row]) for argument in needs(at)]
            used = list(range(len(values)))
            if at.operation == "if":
                used = [0, 1 if values[0] else 2]
            elif at.operation == "item":
                used = [0, *(k for k in used[1:] if values[0] == k - 1)]
            failed = [k for k in used if not np.isfinite(values[k])]
            if not failed:
                return _cause(at, values)
            at = at.arguments[failed[0]]


def _cause(at: Node, values: list[float]) -> str:
    operation = at.operation
    if at is OUTSIDE or (operation == "item" and values[0] < 0 and OUTSIDE in at.arguments):
        return "an index is outside its set, or a min or max has no item and no default"
    if operation == "item":
        return f"a list with the places 0 to {len(at.arguments) - 2} is read at {values[0]:g}"
    if (operation in ("/", "//", "%") and values[1] == 0) or (operation == "**" and values[0] == 0):
        return "division by zero"
    if operation in ("sqrt", "log"):
        return f"{operation}({values[0]:g}) is undefined"
    if operation == "**" and values[0] < 0 and values[1] % 1:
        return f"({values[0]:g}) ** {values[1]:g} is undefined"
    return "a number is too large"


def sum_of(terms: Iterable[Node]) -> Node:
    kept = [term for term in terms if term is not ZERO]
    return reduce(partial(node, "+"), kept) if kept else ZERO


def all_of(conditions: Iterable[Node]) -> Node:
    kept = [own for own in dict.fromkeys(conditions) if own is not ONE]
    return reduce(lambda one, other: node("if", one, other, ZERO), kept) if kept else ONE
