"""Read the text of an expression. Python's parser gives its tree, and nothing in it is ever run."""

import ast
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from math import isfinite
from typing import Any, NoReturn

from lpmdp.errors import InputError, suggestion
from lpmdp.language.nodes import ONE, ZERO, Node, node, number

LENGTH_LIMIT, NESTING_LIMIT, POWER_LIMIT, LIST_LIMIT = 5000, 100, 1000, 10_000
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
FUNCTIONS = ("min", "max", "abs", "floor", "ceil", "sqrt", "exp", "log")
ADVICE: dict[type, str] = {
    ast.BitXor: "Write ** for a power.",
    ast.BitAnd: "Write 'and'.",
    ast.BitOr: "Write 'or'.",
    ast.Invert: "Write 'not'.",
    ast.Is: "Write ==.",
    ast.IsNot: "Write !=.",
}
HABITS = {
    r"&&|\|\||!(?!=)": "Write and, or, not.",
    r"(?<![=!<>])=(?!=)": "Write == to compare; an update gives only the new value.",
    r"\?|\bthen\b|^if\b": "Write A if CONDITION else B.",
    r"\bif\b(?!.*\belse\b)": "An 'if' needs an 'else'.",
    r"\blambda\b": "lambda is a reserved word: give the parameter another name.",
    r"\b\d[\d.]*(?![eE][-+]?\d)[^\W\d]": "Write * to multiply.",
    r"[^\x00-\x7f\w]": "Use the keyboard's own signs and straight quotes.",
}
"""What a syntax error usually comes from, as a pattern, and the remedy."""
SUBSET = f"Use arithmetic, comparisons, and, or, not, in, if-else, indexing, and {', '.join(FUNCTIONS)}."


@dataclass(frozen=True)
class Label:
    """A value that is one of some labels. The node gives its number among all of the model's labels."""

    node: Node
    choices: tuple[str, ...]
    place: Node | None = None
    """For a variable, the label's place in that variable's own list."""


Term = Node | Label | tuple["Term", ...]
"""What an expression stands for: a number, a label or a list."""


@dataclass(frozen=True, eq=False)
class Source:
    """The text of an expression, and the key that holds it."""

    key: str
    text: str

    @classmethod
    def of(cls, key: str, given: Any) -> "Source":
        text = re.sub(r"[\t-\r\xa0]", " ", str(given)).strip()
        if len(text) > LENGTH_LIMIT:
            raise InputError(
                f"{key} has {len(text):,} characters; the limit is {LENGTH_LIMIT:,}. "
                "Name its parts under let."
            )
        return cls(key, text)

    def tree(self) -> ast.expr:
        if not self.text:
            raise InputError(f"{self.key} is empty. Give a number or an expression.")
        unquoted = re.sub(r"'[^']*'|\"[^\"]*\"", lambda quoted: "_" * len(quoted[0]), self.text)
        if "#" in unquoted:
            self.refuse("an expression holds no comment. Put it after the closing quote.", unquoted.find("#"))
        try:
            with warnings.catch_warnings(action="ignore"):
                return ast.parse(self.text, mode="eval").body
        except (RecursionError, MemoryError):
            self.refuse_nesting()
        except (SyntaxError, ValueError) as error:
            if "too many nested" in str(error):
                self.refuse_nesting()
            remedies = [remedy for habit, remedy in HABITS.items() if re.search(habit, unquoted)]
            cause = getattr(error, "msg", "it holds a character that is not text").partition(". ")[0]
            place = (getattr(error, "offset", 0) or len(self.text) + 1) - 1
            self.refuse(f"this is not an expression ({cause}). {remedies[0] if remedies else SUBSET}", place)

    def refuse(self, message: str, place: ast.expr | int = 0) -> NoReturn:
        """Raise an error that shows the text, with a mark under the place."""
        first, last = (place, place + 1) if isinstance(place, int) else self._span(place)
        skipped = max(first - 50, 0)
        shown = "".join(c if c.isprintable() else "?" for c in self.text[skipped : skipped + 100])
        mark = " " * (first - skipped) + "^" * max(min(last, skipped + 100) - first, 1)
        raise InputError(f"{self.key}: {message}\n    {shown}\n    {mark}") from None

    def refuse_nesting(self) -> NoReturn:
        self.refuse(f"this is nested more than {NESTING_LIMIT} deep. Name its parts under let.")

    def _span(self, part: ast.expr) -> tuple[int, int]:
        encoded = self.text.encode()  # The parser counts bytes.
        return len(encoded[: part.col_offset].decode()), len(encoded[: part.end_col_offset].decode())


@dataclass(frozen=True, eq=False)
class Reader:
    """Turns the tree of one expression into a term."""

    source: Source
    terms: Mapping[str, Term]
    """What each name stands for."""
    labels: Sequence[str]
    """All of the model's labels."""

    def term(self, part: ast.expr, depth: int = 0) -> Term:
        if depth > NESTING_LIMIT:
            self.source.refuse_nesting()
        match part:
            case ast.Constant(value=str(label)):
                return self._label(label, part)
            case ast.Constant(value=int() | float() as value):
                if abs(value) > 1e300 or not isfinite(value):
                    self.source.refuse("this number is too large. Change the unit.", part)
                return number(value)
            case ast.Name(id=name):
                return self._name(name, part)
            case ast.List(elts=items) | ast.Tuple(elts=items) | ast.Set(elts=items):
                return tuple(self.term(item, depth + 1) for item in items)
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

    def _label(self, label: str, part: ast.expr) -> Label:
        if label not in self.labels:
            remedy = suggestion(label, self.labels) if self.labels else "Leave out the quotes."
            self.source.refuse(f"no variable has the label {label!r}. {remedy}", part)
        return Label(number(self.labels.index(label)), (label,))

    def _name(self, name: str, part: ast.expr) -> Term:
        if name in ("true", "false"):
            return number(name == "true")
        if name not in self.terms:
            if name in self.labels:
                self.source.refuse(f"{name} is a label, which needs quotes. Write '{name}'.", part)
            self.source.refuse(f"unknown name {name!r}. {suggestion(name, self.terms)}", part)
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
            if (
                operator == "**"
                and not right.names
                and not (right.is_number and abs(right.value) <= POWER_LIMIT)
            ):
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
        if not set(left.choices) & set(right.choices):
            few, many = sorted((left.choices, right.choices), key=len)
            self.source.refuse(f"these are never equal. {suggestion(few[0], many)}", part)
        return node(operator, left.node, right.node)

    def _one_of(self, operation: str, selector: Node, options: Sequence[Term], part: ast.expr) -> Term:
        """The option that `selector` picks. All must be of one kind."""
        if all(isinstance(option, Node) for option in options):
            return node(operation, selector, *(self.as_number(option, part) for option in options))
        if len(labels := [option for option in options if isinstance(option, Label)]) == len(options):
            choices = tuple(dict.fromkeys(choice for label in labels for choice in label.choices))
            return Label(node(operation, selector, *(label.node for label in labels)), choices)
        lists = [option for option in options if isinstance(option, tuple)]
        if len(lists) < len(options) or len({len(items) for items in lists}) > 1:
            self.source.refuse("the choices must be all numbers, all labels, or lists of one length.", part)
        if _size(tuple(lists)) > LIST_LIMIT:
            self.source.refuse(f"these lists hold over {LIST_LIMIT:,} numbers. Shorten them.", part)
        return tuple(self._one_of(operation, selector, column, part) for column in zip(*lists, strict=True))

    def _item(self, part: ast.Subscript, depth: int) -> Term:
        items, index = self.term(part.value, depth + 1), self.term(part.slice, depth + 1)
        if not isinstance(items, tuple) or not items:
            self.source.refuse("only a list has items. Make this a list, or leave out the index.", part.value)
        if isinstance(index, tuple):
            self.source.refuse("give one index at a time, as in table[i][j].", part.slice)
        place = index.place if isinstance(index, Label) and index.place else self.as_number(index, part.slice)
        if place.is_number and place.value in range(-len(items), len(items)):
            return items[int(place.value)]
        return self._one_of("item", place, items, part)

    def _call(self, part: ast.Call, depth: int) -> Node:
        name = part.func.id if isinstance(part.func, ast.Name) else None
        if name not in FUNCTIONS:
            remedy = "Write * to multiply." if name in self.terms else suggestion(name, FUNCTIONS)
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
        numbers = [self.as_number(item, part) for item in items]
        return reduce(lambda one, other: node(name, one, other), numbers)


def _size(term: Term) -> int:
    """The entries of nested lists, counted no further than just past the limit."""
    count, stack = 0, [term]
    while stack and count <= LIST_LIMIT:
        top = stack.pop()
        count += not isinstance(top, tuple) or not top
        stack += top if isinstance(top, tuple) else ()
    return count
