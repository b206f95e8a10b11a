"""Turn the tree that Python's parser gives for an expression into a number, a label or a list."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from math import isfinite
from typing import Any

from lpmdp.errors import suggestion
from lpmdp.language.generators import REDUCTIONS, items_of, reduced
from lpmdp.language.nodes import ONE, OUTSIDE, ZERO, Node, node, number
from lpmdp.language.source import FUNCTIONS, NESTING_LIMIT, OVER_SETS, SUBSET, TOO_LARGE, Index, Source
from lpmdp.language.terms import Family, Label, Member, Term, member_of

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
    "round": "Write floor(x + 0.5).",
    "int": "Write floor(x); a condition is already 1 or 0.",
    "pow": "Write ** for a power.",
    "ln": "Write log.",
    **dict.fromkeys(
        ("poisson", "geometric", "negative_binomial", "binomial", "bernoulli", "uniform", "discrete"),
        "Name the draw under random, and use that name.",
    ),
    "exponential": "This is a law of time. Give it as an event's duration, or give a rate.",
}
"""What to write for a function that the language does not have."""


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
    sets: Mapping[Any, tuple[Member, ...]]
    """The members of each named set, and of each variable that was given as a set, by its node."""
    indices: Mapping[str, Index]
    is_guarded: bool = False
    """Whether this is a branch that may not be taken, and so may index outside a set."""

    @property
    def guarded(self) -> "Reader":
        return self if self.is_guarded else replace(self, is_guarded=True)

    def with_index(self, name: str, index: Index) -> "Reader":
        return replace(self, indices={**self.indices, name: index})

    def constant(self, member: Member) -> Term:
        return Label(number(self.labels[member]), (member,)) if isinstance(member, str) else number(member)

    def members(self, part: ast.expr, depth: int = 0) -> tuple[Member, ...]:
        """Those of a set, which may be written in place."""
        term, labels = self.term(part, depth), tuple(self.labels)
        found = [member_of(item, labels) for item in term] if isinstance(term, tuple) else [None]
        if None in found:
            self.source.refuse(
                "this is not a set. Give one of the sets, a list of constants, or range(...).", part
            )
        if len(set(found)) < len(found) or len({isinstance(member, str) for member in found}) > 1:
            self.source.refuse("a set's members must differ, and be all labels or all numbers.", part)
        return tuple(member for member in found if member is not None)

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
            case ast.Name(id=name) if name in self.indices:
                return self.constant(self.indices[name].member)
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
            case ast.ListComp():
                generated = items_of(self, part, depth) or []
                if any(item.condition is not ONE for item in generated):
                    self.source.refuse(
                        "a list's filter must be a constant. Use sum, min or max instead.", part
                    )
                return self._list(tuple(item.value for item in generated), part)
            case ast.IfExp():
                return self._choice(part, depth)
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
        if isinstance(term, tuple | Family):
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
            remedy = self.hints.get(name) or suggestion(name, [n for n in self.terms if "[" not in n])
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
        result = self.number(part.values[0], depth + 1)
        for other in (self.guarded.number(value, depth + 1) for value in part.values[1:]):
            branches = (other, result) if isinstance(part.op, ast.And) else (result, other)
            result = node("if", result, *branches)
        return result

    def _choice(self, part: ast.IfExp, depth: int) -> Term:
        test = self.number(part.test, depth + 1)
        branches = [
            (self if test.is_number and bool(test.value) == is_taken else self.guarded).term(
                branch, depth + 1
            )
            for branch, is_taken in ((part.body, True), (part.orelse, False))
        ]
        return self.one_of("if", test, branches, part)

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
        if left is OUTSIDE or right is OUTSIDE:
            return OUTSIDE
        if not (isinstance(left, Label) and isinstance(right, Label)):
            return node(operator, self.as_number(left, part), self.as_number(right, part))
        if operator not in ("==", "!="):
            self.source.refuse("labels have no order. Compare them with ==, != or in.", part)
        self.budget.spend(LOOK_UP * (len(left.choices) + len(right.choices)), self.source, part)
        if set(left.choices).isdisjoint(right.choices) and not self._is_index(part):
            few, many = sorted((left.choices, right.choices), key=len)
            self.source.refuse(f"these are never equal. {suggestion(few[0], many)}", part)
        return node(operator, left.node, right.node)

    def _is_index(self, part: ast.expr) -> bool:
        """Whether an index is compared. That is then false for most members, and no slip."""
        return any(isinstance(at, ast.Name) and at.id in self.indices for at in ast.walk(part))

    def one_of(self, operation: str, selector: Node, options: Sequence[Term], part: ast.expr) -> Term:
        """The option that `selector` picks. All must be of one kind."""
        self.budget.spend(1 + LOOK_UP * len(options), self.source, part)
        if all(isinstance(option, Node) for option in options):
            return node(operation, selector, *(self.as_number(option, part) for option in options))
        if kinds := [option for option in options if isinstance(option, Label)]:
            options = [
                Label(OUTSIDE, kinds[0].choices) if option is OUTSIDE else option for option in options
            ]
        if len(labels := [option for option in options if isinstance(option, Label)]) == len(options):
            self.budget.spend(LOOK_UP * sum(len(label.choices) for label in labels), self.source, part)
            choices = tuple(dict.fromkeys(choice for label in labels for choice in label.choices))
            return Label(node(operation, selector, *(label.node for label in labels)), choices)
        if len(families := [own for own in options if isinstance(own, Family)]) == sum(
            x is not OUTSIDE for x in options
        ):
            members = dict.fromkeys(member for family in families for member in family.entries)
            return Family(
                {m: partial(self._one_member, operation, selector, options, m, part) for m in members}
            )
        lists = [option for option in options if isinstance(option, tuple)]
        if len(lists) < len(options) or len({len(items) for items in lists}) > 1:
            self.source.refuse("the choices must be all numbers, all labels, or lists of one length.", part)
        return tuple(self.one_of(operation, selector, column, part) for column in zip(*lists, strict=True))

    def _one_member(
        self, operation: str, selector: Node, options: Sequence[Term], member: Member, part: ast.expr
    ) -> Term:
        entries = [option.get(member) if isinstance(option, Family) else OUTSIDE for option in options]
        return self.one_of(operation, selector, entries, part)

    def _item(self, part: ast.Subscript, depth: int) -> Term:
        items = self.term(part.value, depth + 1)
        is_several = isinstance(part.slice, ast.Tuple) and (isinstance(items, Family) or bool(self.indices))
        for at in part.slice.elts if is_several and isinstance(part.slice, ast.Tuple) else [part.slice]:
            items = self._indexed(items, self.term(at, depth + 1), part, at)
        return items

    def _indexed(self, items: Term, index: Term, part: ast.Subscript, at: ast.expr) -> Term:
        if items is OUTSIDE or index is OUTSIDE:
            return OUTSIDE
        if not (isinstance(items, Family) or (isinstance(items, tuple) and items)):
            self.source.refuse("only a list has items. Make this a list, or leave out the index.", part.value)
        if isinstance(index, tuple | Family):
            self.source.refuse("give one index at a time, as in table[i][j].", at)
        if isinstance(items, tuple) and (members := self._order(len(items), index, at)):
            items = Family({member: partial(items.__getitem__, k) for k, member in enumerate(members)})
        if isinstance(items, Family):
            return self._by_member(items, index, part, at)
        place = index.place if isinstance(index, Label) and index.place else self.as_number(index, at)
        if (
            isinstance(part.value, ast.Name)
            and at is part.slice
            and None in self.reads.get(part.value.id, ())
        ):
            self.reads[part.value.id].remove(None)
            self.reads[part.value.id].append(place)
        if place.is_number and place.value in range(-len(items), len(items)):
            return items[int(place.value)]
        if isinstance(at, ast.Constant) or (place.is_number and self.indices and not self.is_guarded):
            self.source.refuse(
                f"the index is {place.value:g}. Lists count from 0: use 0 to {len(items) - 1}.", at
            )
        return self.one_of("item", place, items, part)

    def _order(self, count: int, index: Node | Label, at: ast.expr) -> tuple[Member, ...] | None:
        """The set in whose order a list of this length is, if the index is one of its members."""
        named = self.indices[at.id].members if isinstance(at, ast.Name) and at.id in self.indices else None
        own = named or self.sets.get(index.node if isinstance(index, Label) else index)
        if own and len(own) == count:
            return own
        if not isinstance(index, Label) or (index.place and len(index.choices) == count):
            return None
        holding = [members for members in self.sets.values() if set(index.choices) <= set(members)]
        fitting = [members for members in holding if len(members) == count]
        if holding and not fitting and (own or not index.place):
            self.source.refuse(
                f"this list has {count:,} items, and the set of its index has {len(own or holding[0]):,} "
                "members. Give one item for each, in the set's order.",
                at,
            )
        return fitting[0] if fitting else None

    def _by_member(self, family: Family, index: Node | Label, part: ast.Subscript, at: ast.expr) -> Term:
        if (member := member_of(index, tuple(self.labels))) is not None:
            if member not in family.entries and not self.is_guarded:
                self.source.refuse(
                    f"this has no entry for {member!r}. {suggestion(member, family.entries)}", at
                )
            return family.get(member)
        members = [own for own in family.entries if isinstance(own, str) == isinstance(index, Label)]
        if not members:
            self.source.refuse(f"this is never one of the members. {suggestion('', family.entries)}", at)
        self.budget.spend(2 * len(members), self.source, part)
        value = index.node if isinstance(index, Label) else index
        codes = [self.labels[own] if isinstance(own, str) else own for own in members]
        if codes == [codes[0] + k for k in range(len(codes))]:
            place = node("-", value, number(codes[0])) if codes[0] else value
        else:
            place = number(-1)
            for k, code in enumerate(codes):
                place = node("if", node("==", value, number(code)), number(k), place)
        return self.one_of("item", place, [family.get(own) for own in members], part)

    def _call(self, part: ast.Call, depth: int) -> Term:
        name = part.func.id if isinstance(part.func, ast.Name) else None
        if name not in (*FUNCTIONS, *OVER_SETS):
            advice = INSTEAD.get(str(name).lower()) or suggestion(name, (*FUNCTIONS, *OVER_SETS))
            remedy = "Write * to multiply." if name in self.terms else advice
            self.source.refuse(f"this is not a function of the language. {remedy}", part.func)
        if name in REDUCTIONS:
            return reduced(self, name, part, depth)
        if part.keywords:
            self.source.refuse(f"{name} takes its arguments without names.", part)
        terms = [self.term(argument, depth + 1) for argument in part.args]
        if name == "range":
            return self._range([self.as_number(term, part) for term in terms], part)
        if len(terms) != 1:
            self.source.refuse(f"{name} takes one argument, got {len(terms)}.", part)
        if name != "len":
            return node(name, self.as_number(terms[0], part))
        if not isinstance(whole := terms[0], tuple | Family):
            self.source.refuse("len takes a set or a list.", part)
        return number(len(whole.entries if isinstance(whole, Family) else whole))

    def _range(self, ends: list[Node], part: ast.Call) -> Term:
        if (
            not (0 < len(ends) <= 3 and all(end.is_number and end.value % 1 == 0 for end in ends))
            or ZERO in ends[2:]
        ):
            self.source.refuse("range takes one to three whole constants, such as parameters.", part)
        members = range(*(int(end.value) for end in ends))
        if members[LIST_LIMIT:]:
            self.source.refuse(f"a set may have at most {LIST_LIMIT:,} members. Shorten the range.", part)
        self.budget.spend(LOOK_UP * 4 * len(members), self.source, part)
        return tuple(map(number, members))
