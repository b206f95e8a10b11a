"""Set an expression, written in a subset of Python, as MathML. Names and labels are escaped."""

import ast
import warnings
from collections.abc import Iterable, Sequence
from html import escape

CHOICE, OR, AND, NOT, COMPARISON, SUM, PRODUCT, SIGN, POWER, ATOM = range(10)
"""How tightly each kind of expression binds."""
SIGNS: dict[type, tuple[str, int]] = {
    ast.Or: ("or", OR),
    ast.And: ("and", AND),
    ast.Lt: ("<", COMPARISON),
    ast.LtE: ("\u2264", COMPARISON),
    ast.Gt: (">", COMPARISON),
    ast.GtE: ("\u2265", COMPARISON),
    ast.Eq: ("=", COMPARISON),
    ast.NotEq: ("\u2260", COMPARISON),
    ast.In: ("\u2208", COMPARISON),
    ast.NotIn: ("\u2209", COMPARISON),
    ast.Add: ("+", SUM),
    ast.Sub: ("\u2212", SUM),
    ast.Mult: ("\u22c5", PRODUCT),
    ast.Mod: ("mod", PRODUCT),
}
FENCES = {"abs": "||", "floor": "\u230a\u230b", "ceil": "\u2308\u2309"}
OVER_SETS = {
    "sum": "\u2211",
    "any": "\u2203",
    "all": "\u2200",
    "min": "min",
    "max": "max",
    "argmin": "arg min",
    "argmax": "arg max",
}
"""The functions of a generator, each with the sign under which its indices go."""


def mathml(text: str) -> str:
    """A `math` element or, for text that is no expression or is nested too deeply, the text itself."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return f'<math displaystyle="true">{_set(ast.parse(text, mode="eval").body)}</math>'
    except (SyntaxError, ValueError, KeyError, RecursionError, MemoryError):
        return escape(text)


def _sign(sign: str) -> str:
    return (
        f'<mo lspace="0.35em" rspace="0.35em">{sign}</mo>' if sign.isalpha() else f"<mo>{escape(sign)}</mo>"
    )


def _fenced(body: str, fences: str = "()") -> str:
    stretch = str("<mfrac>" in body or "<mtable>" in body).lower()
    left, right = (f'<mo stretchy="{stretch}">{fence}</mo>' for fence in fences)
    return f"<mrow>{left}{body}{right}</mrow>"


def _listed(items: Iterable[ast.expr]) -> str:
    return "<mo>,</mo>".join(map(_set, items))


def _set(node: ast.expr, needed: int = CHOICE) -> str:
    """One element, in brackets if it binds less tightly than is `needed`."""
    body, binding = _parts(node)
    if binding >= needed:
        return f"<mrow>{body}</mrow>"
    # A condition that is used as a number is 1 or 0, which Iverson's brackets say.
    is_count = needed > COMPARISON and binding in (NOT, COMPARISON)
    return _fenced(body, "[]" if is_count else "()")


def _parts(node: ast.expr) -> tuple[str, int]:
    match node:
        case ast.Constant(str(label)):
            return f"<mtext>\u2018{escape(label)}\u2019</mtext>", ATOM
        case ast.Constant(value):
            return f"<mn>{escape(repr(value))}</mn>", ATOM
        case ast.Name(name):
            return f'<mi mathvariant="normal" class="name">{escape(name)}</mi>', ATOM
        case ast.List(items) | ast.Tuple(items) | ast.Set(items):
            return _fenced(_listed(items)), ATOM
        case ast.Subscript():
            return _subscripted(node), ATOM
        case ast.GeneratorExp(item, clauses) | ast.ListComp(item, clauses):
            return _fenced(f"{_set(item)}<mo>:</mo>{'<mo>,</mo>'.join(_ranges(clauses))}"), ATOM
        case ast.BinOp(left, ast.Pow(), right):
            return f"<msup>{_set(left, ATOM)}{_set(right)}</msup>", POWER
        case ast.BinOp(left, ast.Div() | ast.FloorDiv() as sign, right):
            fraction = f"<mfrac>{_set(left)}{_set(right)}</mfrac>"
            return (
                (fraction, POWER) if isinstance(sign, ast.Div) else (_fenced(fraction, FENCES["floor"]), ATOM)
            )
        case ast.BinOp(left, operator, right):
            symbol, binding = SIGNS[type(operator)]
            second = _set(right, POWER if isinstance(right, ast.UnaryOp) else binding + 1)
            return _set(left, binding) + _sign(symbol) + second, binding
        case ast.BoolOp(connective, values):
            symbol, binding = SIGNS[type(connective)]
            return _sign(symbol).join(_set(value, binding + 1) for value in values), binding
        case ast.UnaryOp(ast.Not(), operand):
            return _sign("not") + _set(operand, NOT), NOT
        case ast.UnaryOp(prefix, operand):
            return _sign("\u2212" if isinstance(prefix, ast.USub) else "+") + _set(operand, POWER), SIGN
        case ast.Compare(left, relations, others):
            steps = zip(relations, others, strict=True)
            rest = "".join(_sign(SIGNS[type(relation)][0]) + _set(other, SUM) for relation, other in steps)
            return _set(left, SUM) + rest, COMPARISON
        case ast.IfExp():
            return _cases(node), CHOICE
        case ast.Call(
            ast.Name(name), [ast.GeneratorExp(item, clauses) | ast.ListComp(item, clauses)], keywords
        ) if name in OVER_SETS:
            body, binding = _over_set(name, item, clauses)
            return (
                (_fenced("<mo>,</mo>".join([body, *_named(keywords)])), ATOM) if keywords else (body, binding)
            )
        case ast.Call(ast.Name(name), arguments, keywords):
            inside = "<mo>,</mo>".join([*map(_set, arguments), *_named(keywords)])
            if name in FENCES:
                return _fenced(inside, FENCES[name]), ATOM
            return (
                f"<msqrt>{inside}</msqrt>" if name == "sqrt" else f"<mi>{escape(name)}</mi>{_fenced(inside)}",
                ATOM,
            )
    raise ValueError("not an expression of a model")


def _named(keywords: Iterable[ast.keyword]) -> list[str]:
    return [f"<mtext>{escape(k.arg or '')}</mtext><mo>=</mo>{_set(k.value)}" for k in keywords]


def _subscripted(node: ast.expr) -> str:
    """Both x[i, j] and x[i][j] have the one subscript i, j."""
    indices: list[ast.expr] = []
    while isinstance(node, ast.Subscript):
        indices[:0] = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
        node = node.value
    return f"<msub>{_set(node, ATOM)}<mrow>{_listed(indices)}</mrow></msub>"


def _ranges(clauses: Sequence[ast.comprehension]) -> list[str]:
    """Each index with its set, and each filter."""
    lines = []
    for clause in clauses:
        lines.append(_set(clause.target) + _sign(SIGNS[ast.In][0]) + _set(clause.iter, SUM))
        lines += map(_set, clause.ifs)
    return lines


def _over_set(name: str, item: ast.expr, clauses: Sequence[ast.comprehension]) -> tuple[str, int]:
    """It binds loosely, so that it gets brackets wherever it could seem to take in what follows."""
    sign, ranges = OVER_SETS[name], "<mo>,</mo>".join(_ranges(clauses))
    operator = f'<munder><mo movablelimits="false" lspace="0">{sign}</mo><mrow>{ranges}</mrow></munder>'
    if name in ("any", "all"):
        return operator + _set(item, NOT), CHOICE
    return operator + _set(item, PRODUCT), SUM


def _cases(node: ast.expr) -> str:
    rows = []
    while isinstance(node, ast.IfExp):
        rows.append((_set(node.body), f"<mtext>if&nbsp;</mtext>{_set(node.test)}"))
        node = node.orelse
    rows.append((_set(node), "<mtext>otherwise</mtext>"))
    body = "".join(f"<mtr><mtd>{value}</mtd><mtd>{condition}</mtd></mtr>" for value, condition in rows)
    return f'<mrow class="cases"><mo>{{</mo><mtable>{body}</mtable></mrow>'
