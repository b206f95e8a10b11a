"""Turn the tree that Python's parser gives for an expression into a number, a label or a list."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from math import isfinite

from lpmdp.errors import suggestion
from lpmdp.language.nodes import ONE, ZERO, Node, node, number
from lpmdp.language.source import FUNCTIONS, NESTING_LIMIT, SUBSET, TOO_LARGE, Source

POWER_LIMIT, LIST_LIMIT, DEPTH_LIMIT = 1000, 10_000, 4
OPERATION_LIMIT = 100_000
"""For all of a model's expressions together."""
LOOK_UP = 0.05
"""The share of an operation that each entry of a list counts for, when the list is written or indexed."""
OPERATORS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.FloorDiv: "//",
    ast.Mod: "%",
    ast.Pow: "**",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
ADVICE: dict[type, str] = {
    ast.BitXor: "Write ** for a power.",
    ast.BitAnd: "Write 'and'.",
    ast.BitOr: "Write 'or'.",
    ast.Invert: "Write 'not'.",
    ast.Is: "Write ==.",
    ast.IsNot: "Write !=.",
}
INSTEAD = {
    "sum": "Write the terms with +.",
    "round": "Write floor(x + 0.5).",
    "int": "Write floor(x); a condition is already 1 or 0.",
    "pow": "Write ** for a power.",
    "ln": "Write log.",
    **dict.fromkeys(
        ("poisson", "geometric", "negative_binomial", "binomial", "bernoulli", "uniform", "discrete"),
        "In periods, name the draw under random and use that name. In events, give each outcome a rate.",
    ),
    "exponential": "The time to an event is exponential already: give its rate, which is 1 over the mean.",
}
"""What to write for a function that the language does not have."""


@dataclass(frozen=True)
class Label:
    """A value that is one of some labels. The node gives its number among all of the model's labels."""

    node: Node
    choices: tuple[str, ...]
    place: Node | None = None
    """For a variable, the label's place in that variable's own list."""


Term = Node | Label | tuple["Term", ...]
"""What an expression stands for: a number, a label or a list."""


Reads = dict[str, list[Node | None]]
"""For each name that has been read: the index of each reading, or None where it was read whole."""


class Budget:
    """Counts the operations that are read, so that no model makes the reading run long."""

    def __init__(self) -> None:
        self.spent = 0.0

    def spend(self, operations: float, source: Source, part: ast.expr) -> None:
        self.spent += operations
        if self.spent > OPERATION_LIMIT:
            source.refuse(
                f"the model's expressions pass the limit of {OPERATION_LIMIT:,} operations here. "
                "Name what they repeat under let, or shorten the lists.",
                part,
            )


@dataclass(frozen=True, eq=False)
class Reader:
    """Turns the tree of one expression into a term."""

    source: Source
    terms: Mapping[str, Term]
    """What each name stands for."""
    labels: Mapping[str, int]
    """The number of each of the model's labels."""
    hints: Mapping[str, str]
    """The remedy for some names that are not terms."""
    budget: Budget
    reads: Reads

    def term(self, part: ast.expr, depth: int = 0) -> Term:
        if depth > NESTING_LIMIT:
            self.source.refuse_nesting()
        self.budget.spend(1, self.source, part)
        match part:
            case ast.Constant(value=str(label)):
                return self._label(label, part)
            case ast.Constant(value=int() | float() as value):
                if abs(value) > 1e300 or not isfinite(value):
                    self.source.refuse(TOO_LARGE, part)
                return number(value)
            case ast.Name(id=name):
                self.reads.setdefault(name, []).append(None)
                return self._name(name, part)
            case ast.List(elts=items) | ast.Tuple(elts=items) | ast.Set(elts=items):
                return self._list(tuple(self.term(item, depth + 1) for item in items), part)
            case ast.UnaryOp():
                return self._unary(part, depth)
            case ast.BinOp():
                return self._arithmetic(part, depth)
            case ast.BoolOp():
                return self._logic(part, depth)
            case ast.Compare():
                return self._comparison(part, depth)
            case ast.IfExp(test=test, body=then, orelse=otherwise):
                branches = [self.term(then, depth + 1), self.term(otherwise, depth + 1)]
                return self._one_of("if", self.number(test, depth + 1), branches, part)
            case ast.Subscript():
                return self._item(part, depth)
            case ast.Call():
                return self._call(part, depth)
        return self.source.refuse(f"this is not part of the language. {SUBSET}", part)

    def number(self, part: ast.expr, depth: int = 0) -> Node:
        return self.as_number(self.term(part, depth), part)

    def as_number(self, term: Term, part: ast.expr) -> Node:
        if isinstance(term, Label):
            self.source.refuse(
                f"this is a label, where a number is needed. Compare it, as in == {term.choices[0]!r}.", part
            )
        if isinstance(term, tuple):
            self.source.refuse("this is a list, where a number is needed. Pick an item, as in [0].", part)
        return term

    def _list(self, items: tuple[Term, ...], part: ast.expr) -> Term:
        level, count = items, 0
        for _ in range(DEPTH_LIMIT):
            lists = [item for item in level if isinstance(item, tuple) and item]
            count += len(level) - len(lists)
            if count + sum(map(len, lists)) > LIST_LIMIT:
                self.source.refuse(f"this list holds over {LIST_LIMIT:,} entries. Shorten it.", part)
            if not lists:
                self.budget.spend(LOOK_UP * count, self.source, part)
                return items
            level = tuple(item for inner in lists for item in inner)
        return self.source.refuse(
            f"lists may be nested at most {DEPTH_LIMIT} deep. Use a flatter list.", part
        )

    def _label(self, label: str, part: ast.expr) -> Label:
        if label not in self.labels:
            remedy = suggestion(label, self.labels) if self.labels else "Leave out the quotes."
            self.source.refuse(f"no variable has the label {label!r}. {remedy}", part)
        return Label(number(self.labels[label]), (label,))

    def _name(self, name: str, part: ast.expr) -> Term:
        if name in ("true", "false"):
            return number(name == "true")
        if name not in self.terms:
            if name in self.labels:
                self.source.refuse(f"{name} is a label, which needs quotes. Write '{name}'.", part)
            if name == "stage":
                self.source.refuse("stage counts the periods of a finite horizon. Give stages.", part)
            remedy = self.hints.get(name) or suggestion(name, self.terms)
            self.source.refuse(f"unknown name {name!r}. {remedy}", part)
        return self.terms[name]

    def _operator(self, operator: ast.AST, part: ast.expr) -> str:
        if type(operator) not in OPERATORS:
            remedy = ADVICE.get(type(operator), SUBSET)
            self.source.refuse(f"this operator is not part of the language. {remedy}", part)
        return OPERATORS[type(operator)]

    def _unary(self, part: ast.UnaryOp, depth: int) -> Node:
        operand = self.number(part.operand, depth + 1)
        match part.op:
            case ast.Not():
                return node("==", operand, ZERO)
            case ast.USub():
                return node("-", ZERO, operand)
            case ast.UAdd():
                return operand
        return node(self._operator(part.op, part), operand)

    def _arithmetic(self, part: ast.expr, depth: int) -> Node:
        # A long sum leans to the left. It is read in a loop, and does not count as nesting.
        chain = []
        while isinstance(part, ast.BinOp):
            chain.append(part)
            part = part.left
        result = self.number(part, depth + 1)
        for step in reversed(chain):
            operator, right = self._operator(step.op, step), self.number(step.right, depth + 1)
            self.budget.spend(1, self.source, step)
            if operator == "**" and right.is_number and abs(right.value) > POWER_LIMIT:
                self.source.refuse(f"a power may be at most {POWER_LIMIT:,} in size. Lower it.", step.right)
            result = node(operator, result, right)
        return result

    def _logic(self, part: ast.BoolOp, depth: int) -> Node:
        result, *others = (self.number(value, depth + 1) for value in part.values)
        for other in others:
            branches = (other, result) if isinstance(part.op, ast.And) else (result, other)
            result = node("if", result, *branches)
        return result

    def _comparison(self, part: ast.Compare, depth: int) -> Node:
        left, result = self.term(part.left, depth + 1), ONE
        for operator, right_part in zip(part.ops, part.comparators, strict=True):
            right = self.term(right_part, depth + 1)
            if isinstance(operator, ast.In | ast.NotIn):
                if not isinstance(right, tuple):
                    self.source.refuse("'in' needs a list, such as (1, 2).", right_part)
                self.budget.spend(2 * len(right), self.source, part)
                matches = [self._compared("==", left, item, part) for item in right]
                test = reduce(lambda one, other: node("max", one, other), matches, ZERO)
                test = test if isinstance(operator, ast.In) else node("==", test, ZERO)
            else:
                test = self._compared(self._operator(operator, part), left, right, part)
            left, result = right, node("if", result, test, ZERO)
        return result

    def _compared(self, operator: str, left: Term, right: Term, part: ast.expr) -> Node:
        if not (isinstance(left, Label) and isinstance(right, Label)):
            return node(operator, self.as_number(left, part), self.as_number(right, part))
        if operator not in ("==", "!="):
            self.source.refuse("labels have no order. Compare them with ==, != or in.", part)
        self.budget.spend(LOOK_UP * (len(left.choices) + len(right.choices)), self.source, part)
        if set(left.choices).isdisjoint(right.choices):
            few, many = sorted((left.choices, right.choices), key=len)
            self.source.refuse(f"these are never equal. {suggestion(few[0], many)}", part)
        return node(operator, left.node, right.node)

    def _one_of(self, operation: str, selector: Node, options: Sequence[Term], part: ast.expr) -> Term:
        """The option that `selector` picks. All must be of one kind."""
        self.budget.spend(1 + LOOK_UP * len(options), self.source, part)
        if all(isinstance(option, Node) for option in options):
            return node(operation, selector, *(self.as_number(option, part) for option in options))
        if len(labels := [option for option in options if isinstance(option, Label)]) == len(options):
            self.budget.spend(LOOK_UP * sum(len(label.choices) for label in labels), self.source, part)
            choices = tuple(dict.fromkeys(choice for label in labels for choice in label.choices))
            return Label(node(operation, selector, *(label.node for label in labels)), choices)
        lists = [option for option in options if isinstance(option, tuple)]
        if len(lists) < len(options) or len({len(items) for items in lists}) > 1:
            self.source.refuse("the choices must be all numbers, all labels, or lists of one length.", part)
        return tuple(self._one_of(operation, selector, column, part) for column in zip(*lists, strict=True))

    def _item(self, part: ast.Subscript, depth: int) -> Term:
        items, index = self.term(part.value, depth + 1), self.term(part.slice, depth + 1)
        if not isinstance(items, tuple) or not items:
            self.source.refuse("only a list has items. Make this a list, or leave out the index.", part.value)
        if isinstance(index, tuple):
            self.source.refuse("give one index at a time, as in table[i][j].", part.slice)
        place = index.place if isinstance(index, Label) and index.place else self.as_number(index, part.slice)
        if isinstance(part.value, ast.Name):
            self.reads[part.value.id].remove(None)
            self.reads[part.value.id].append(place)
        if place.is_number and place.value in range(-len(items), len(items)):
            return items[int(place.value)]
        if isinstance(part.slice, ast.Constant):
            self.source.refuse(
                f"the index is {place.value:g}. Lists count from 0: use 0 to {len(items) - 1}.", part.slice
            )
        return self._one_of("item", place, items, part)

    def _call(self, part: ast.Call, depth: int) -> Node:
        name = part.func.id if isinstance(part.func, ast.Name) else None
        if name not in FUNCTIONS:
            advice = INSTEAD.get(str(name).lower()) or suggestion(name, FUNCTIONS)
            remedy = "Write * to multiply." if name in self.terms else advice
            self.source.refuse(f"this is not a function of the language. {remedy}", part.func)
        if part.keywords:
            self.source.refuse(f"{name} takes its arguments without names.", part)
        terms = [self.term(argument, depth + 1) for argument in part.args]
        if name not in ("min", "max"):
            if len(terms) != 1:
                self.source.refuse(f"{name} takes one argument, got {len(terms)}.", part)
            return node(name, self.as_number(terms[0], part))
        items = terms[0] if len(terms) == 1 else tuple(terms)
        if not (isinstance(items, tuple) and items):
            self.source.refuse(f"{name} takes two or more arguments, or a list.", part)
        self.budget.spend(len(items), self.source, part)
        numbers = [self.as_number(item, part) for item in items]
        return reduce(lambda one, other: node(name, one, other), numbers)
