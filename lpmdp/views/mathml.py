"""Set an expression, written in a subset of Python, as MathML. Names and labels are escaped."""

import ast
import warnings
from collections.abc import Iterable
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
        case ast.Subscript(whole, index):
            return f"<msub>{_set(whole, ATOM)}{_set(index)}</msub>", ATOM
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
        case ast.Call(ast.Name(name), arguments, keywords):
            named = (f"<mtext>{escape(k.arg or '')}</mtext><mo>=</mo>{_set(k.value)}" for k in keywords)
            inside = "<mo>,</mo>".join([*map(_set, arguments), *named])
            if name in FENCES:
                return _fenced(inside, FENCES[name]), ATOM
            return (
                f"<msqrt>{inside}</msqrt>" if name == "sqrt" else f"<mi>{escape(name)}</mi>{_fenced(inside)}",
                ATOM,
            )
    raise ValueError("not an expression of a model")


def _cases(node: ast.expr) -> str:
    rows = []
    while isinstance(node, ast.IfExp):
        rows.append((_set(node.body), f"<mtext>if&nbsp;</mtext>{_set(node.test)}"))
        node = node.orelse
    rows.append((_set(node), "<mtext>otherwise</mtext>"))
    body = "".join(f"<mtr><mtd>{value}</mtd><mtd>{condition}</mtd></mtr>" for value, condition in rows)
    return f'<mrow class="cases"><mo>{{</mo><mtable>{body}</mtable></mrow>'
