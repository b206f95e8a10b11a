"""The laws of draws, as lists of outcomes for a whole batch of arguments."""

import ast
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy

from lpmdp.compiling import CompiledOnDemand
from lpmdp.errors import suggestion
from lpmdp.language.expressions import Reader
from lpmdp.language.nodes import ONE, ZERO, Node, node, number, variable
from lpmdp.language.scope import DECISION, DRAW, STATE, Scope, ordered
from lpmdp.language.source import Source
from lpmdp.language.terms import Family, Term
from lpmdp.mdp.chunks import Overflow, ragged
from lpmdp.mdp.rounding import is_rounded
from lpmdp.mdp.states import Floats, Ints, Mask

Signatures = Mapping[str, tuple[str, ...]]
OUTCOME_LIMIT = 100_000
"""The most values of one draw, and the most next states of one pair."""
ENTRY_LIMIT = 6_000_000
"""The most outcomes that are held at once, before equal ones are merged."""
FAINT, CUT = 1e-18, 1e-14
"""Outcomes less likely than the first are cut off. Those of one draw add up to less than the second."""


@dataclass(frozen=True)
class Law:
    arguments: tuple[str, ...]
    condition: str
    """What `is_valid` asks, in words."""
    is_valid: Callable[..., Mask]
    support: Callable[..., tuple[Any, Any]]
    """The least and the greatest outcome that is worth listing."""
    ratio: Callable[..., Floats]
    """P(k) / P(k - 1). Unlike a difference of log-factorials, it keeps its digits for large arguments."""
    has_tail: bool = True


def _is_whole(x: Floats) -> Mask:
    return x == np.floor(x)


def _around(mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """A range that holds every outcome above `FAINT`, if the tail is at most a negative binomial's."""
    scale = np.maximum(variance / np.where(mean > 0, mean, 1.0), 1.0)
    spread = 10 * np.sqrt(variance)
    return np.maximum(np.floor(mean - spread), 0), np.where(
        variance > 0, np.ceil(mean + spread + 42 * scale), mean
    )


def _binomial_support(n: Floats, p: Floats) -> tuple[Floats, Floats]:
    spread = 10 * np.sqrt(n * p * (1 - p)) + 42
    low = np.where(p == 1, n, np.maximum(np.floor(n * p - spread), 0))
    return low, np.minimum(np.ceil(n * p + spread), n)


LAWS = {
    "poisson": Law(
        ("mean",),
        "a mean of at least 0",
        lambda mean: mean >= 0,
        lambda mean: _around(mean, mean),
        lambda k, mean: mean / k,
    ),
    "geometric": Law(
        ("mean",),
        "a mean of at least 0",
        lambda mean: mean >= 0,
        lambda mean: (0 * mean, np.ceil(42 * (mean + 1))),
        lambda k, mean: mean / (1 + mean),
    ),
    "binomial": Law(
        ("n", "p"),
        "a whole n of at least 0, and p from 0 to 1",
        lambda n, p: _is_whole(n) & (n >= 0) & (p >= 0) & (p <= 1),
        _binomial_support,
        lambda k, n, p: (n - k + 1) * p / (k * (1 - p)),
    ),
    "bernoulli": Law(
        ("p",),
        "p from 0 to 1",
        lambda p: (p >= 0) & (p <= 1),
        lambda p: (np.floor(p), np.ceil(p)),
        lambda k, p: p / (1 - p),
        has_tail=False,
    ),
    "uniform": Law(
        ("low", "high"),
        "whole numbers, with low at most high",
        lambda low, high: _is_whole(low) & _is_whole(high) & (low <= high),
        lambda low, high: (low, high),
        lambda k, low, high: np.ones_like(k),
        has_tail=False,
    ),
    "negative_binomial": Law(
        ("mean", "variance"),
        "a mean above 0, and a variance above the mean",
        lambda mean, variance: (mean > 0) & (variance > mean),
        _around,
        lambda k, mean, variance: (mean**2 + (k - 1) * (variance - mean)) / (k * variance),
    ),
}
ROUNDED = ("normal", "gamma", "lognormal")
"""Each takes a mean and a standard deviation. It is rounded to a whole number, and all below 0.5 is 0."""
ROUNDED_TAIL = 1e-15
SIGNATURES = {
    **{name: law.arguments for name, law in LAWS.items()},
    **dict.fromkeys(ROUNDED, ("mean", "sd")),
    "discrete": ("values", "probabilities"),
    "empirical": ("observations",),
}


@dataclass(frozen=True, eq=False)
class Draw:
    """A law, with expressions for its arguments: one entry of `random`, or a duration."""

    name: str
    source: Source
    law: str
    arguments: tuple[Node, ...]
    """For "discrete", which "empirical" becomes: the values, then their probabilities."""
    note: str = ""
    """On probabilities that were rescaled."""
    offset: float = 0.0
    """What is added to the law."""

    @classmethod
    def read(
        cls, name: str, source: Source, scope: Scope, rescale: bool = False, laws: Signatures = SIGNATURES
    ) -> "Draw":
        reader = scope.reader(source)
        call, offset = _split(source.tree(), reader) if laws is SIGNATURES else (source.tree(), 0.0)
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            if laws is not SIGNATURES:
                source.refuse("a duration is one law, such as fixed(2) or gamma(mean=2, sd=1).", call)
            source.refuse(
                "a draw is one law, such as poisson(5), plus any constant. Put further arithmetic under let.",
                call,
            )
        if (law := call.func.id) not in laws:
            remedy = (
                "Write gamma(mean=..., sd=...)."
                if law in ("erlang", "exponential")
                else suggestion(law, laws)
            )
            source.refuse(f"unknown law {law!r}. {remedy}", call.func)
        terms = _arguments(call, law, laws[law], reader)
        scope.require_roles(source, call, tuple(terms), (STATE, DECISION, DRAW))
        if law == "empirical":
            return cls(name, source, "discrete", _observed(terms[0], call, reader), offset=offset)
        if law != "discrete":
            arguments = tuple(reader.as_number(term, call) for term in terms)
            if law in ("poisson", "geometric") and arguments == (ZERO,):
                # A sure outcome has no tail to cut, and a proof can list it.
                law, arguments = "discrete", (ZERO, ONE)
            return cls(name, source, law, arguments, offset=offset)
        values, chances = (term.values() if isinstance(term, Family) else term for term in terms)
        if not (isinstance(values, tuple) and isinstance(chances, tuple) and 0 < len(values) == len(chances)):
            source.refuse("discrete takes two lists of one length: discrete([0, 2], [0.3, 0.7]).", call)
        outcomes, written = ([reader.as_number(term, call) for term in own] for own in (values, chances))
        scaled = _divided(written) if rescale else _without_rounding(written)
        why = "as asked" if rescale else "since rounding explains the difference"
        note = f"The probabilities of {source.key} were rescaled to sum to 1, {why}."
        return cls(name, source, law, (*outcomes, *scaled), note if scaled != written else "", offset)

    @property
    def node(self) -> Node:
        return variable(self.name)

    @property
    def has_tail(self) -> bool:
        return self.law in ROUNDED or (self.law in LAWS and LAWS[self.law].has_tail)

    def is_valid(self, arguments: Sequence[Floats]) -> Mask:
        finite = np.isfinite(arguments).all(axis=0)
        if self.law in LAWS:
            return finite & LAWS[self.law].is_valid(*arguments)
        if self.law in ROUNDED:
            return (
                finite
                & (arguments[1] >= 0)
                & ((arguments[0] > 0) | (arguments[1] == 0) | (self.law == "normal"))
            )
        chances = np.array(arguments[len(arguments) // 2 :])
        return finite & (chances >= 0).all(axis=0) & (np.abs(chances.sum(axis=0) - 1) <= 1e-9)

    def refusal(self, arguments: Sequence[float]) -> tuple[str, str]:
        """Why the law cannot take these arguments, and the remedy."""
        if self.law in LAWS:
            return f"this is {self._call(arguments)}", f"It needs {LAWS[self.law].condition}."
        if self.law in ROUNDED:
            mean = "" if self.law == "normal" else "a mean above 0, and "
            return f"this is {self._call(arguments)}", f"It needs {mean}an sd of at least 0."
        chances = arguments[len(arguments) // 2 :]
        if min(chances) < 0:
            return f"a probability is {min(chances):g}", "Keep each at 0 or above."
        return (
            f"the probabilities sum to {sum(chances):.10g}",
            "Make them sum to 1; a fraction such as 1/3 is fine. If they are weights, use --rescale.",
        )

    def _call(self, arguments: Sequence[float]) -> str:
        return f"{self.law}({', '.join(f'{argument:.12g}' for argument in arguments)})"

    def outcomes(self, arguments: Sequence[Floats]) -> tuple[Ints, Floats, Floats]:
        """The row, the value and the probability of each outcome. The arguments must be valid."""
        size = len(arguments[0])
        if self.law in LAWS:
            rows, values, weights = self._listed(LAWS[self.law], arguments)
        elif self.law in ROUNDED:
            rows, values, weights = self._rounded(*arguments)
        else:
            half = len(arguments) // 2
            rows = np.repeat(np.arange(size), half)
            values, weights = np.ravel(arguments[:half], order="F"), np.ravel(arguments[half:], order="F")
        kept = weights > (FAINT * np.bincount(rows, weights, size)[rows] if self.has_tail else 0.0)
        rows, values, weights = rows[kept], values[kept], weights[kept]
        return rows, values + self.offset, weights / np.bincount(rows, weights, size)[rows]

    def _between(self, low: Floats, high: Floats, arguments: Sequence[Floats]) -> tuple[Ints, Ints]:
        """For the whole numbers from each low to its high: their row, and their place in it."""
        with np.errstate(all="ignore"):
            counts = np.where(np.maximum(-low, high) < 2**53, high - low + 1, np.inf)
        if counts.max(initial=0) > OUTCOME_LIMIT:
            self.source.refuse(
                f"{self._call([argument[counts.argmax()] for argument in arguments])} has more outcomes "
                f"than the limit of {OUTCOME_LIMIT:,}. "
                "Count in larger units."
            )
        require_entries(counts.sum())
        return ragged(counts.astype(np.intp))

    def _rounded(self, mean: Floats, sd: Floats) -> tuple[Ints, Floats, Floats]:
        is_sure = sd == 0
        with np.errstate(all="ignore"):
            law = _continuous(self.law, mean, sd)
            ends = np.where(is_sure, mean, [law.ppf(ROUNDED_TAIL), law.isf(ROUNDED_TAIL)])
            low, high = np.floor(ends + 0.5).clip(0)
            rows, places = self._between(low, high, [mean, sd])
            values, law = low[rows] + places, _continuous(self.law, mean[rows], sd[rows])
            below, above = np.where(values > 0, values - 0.5, -np.inf), values + 0.5
            # Each tail is a difference of its own small numbers, which keeps its digits.
            chances = np.where(
                values > mean[rows], law.sf(below) - law.sf(above), law.cdf(above) - law.cdf(below)
            )
        return rows, values, np.where(is_sure[rows], 1.0, chances)

    def _listed(self, law: Law, arguments: Sequence[Floats]) -> tuple[Ints, Floats, Floats]:
        with np.errstate(all="ignore"):
            low, high = law.support(*arguments)
        rows, places = self._between(low, high, arguments)
        values = low[rows] + places
        with np.errstate(all="ignore"):  # The least outcome has no ratio, and needs none.
            steps = np.log(law.ratio(values, *(argument[rows] for argument in arguments)))
        logs = _running_sums(steps, places)
        return rows, values, np.exp(logs - np.maximum.reduceat(logs, np.flatnonzero(places == 0))[rows])


def _continuous(law: str, mean: Floats, sd: Floats) -> Any:
    if law == "normal":
        return scipy.stats.norm(mean, sd)
    if law == "gamma":
        return scipy.stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)
    spread = np.log1p((sd / mean) ** 2)
    return scipy.stats.lognorm(np.sqrt(spread), scale=mean * np.exp(-spread / 2))


def _split(tree: ast.expr, reader: Reader) -> tuple[ast.expr, float]:
    """The law, and the constant that is added to it."""
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add | ast.Sub):
        for law, other in [(tree.left, tree.right), (tree.right, tree.left)][
            : 1 + isinstance(tree.op, ast.Add)
        ]:
            if isinstance(law, ast.Call) and isinstance(law.func, ast.Name) and law.func.id in SIGNATURES:
                is_plain = not any(
                    getattr(getattr(at, "func", None), "id", "") in SIGNATURES for at in ast.walk(other)
                )
                if is_plain and (offset := reader.number(other)).is_number:
                    return law, offset.value if isinstance(tree.op, ast.Add) else -offset.value
    return tree, 0.0


def _arguments(call: ast.Call, law: str, names: tuple[str, ...], reader: Reader) -> list[Term]:
    """In the order of `names`. gamma has two usual pairs, so it takes either, but only by name."""
    parts = dict(zip(names, call.args, strict=False)) | {str(k.arg): k.value for k in call.keywords}
    if law == "gamma" and set(parts) == {"shape", "scale"}:
        shape, scale = (reader.number(parts[name]) for name in ("shape", "scale"))
        return [node("*", shape, scale), node("*", node("sqrt", shape), scale)]
    if law == "gamma" and (call.args or set(parts) != set(names)):
        reader.source.refuse(
            "name the arguments: gamma(mean=..., sd=...), or gamma(shape=..., scale=...).", call
        )
    if set(parts) != set(names) or len(call.args) + len(call.keywords) != len(names):
        reader.source.refuse(f"the arguments do not fit. Write {law}({', '.join(names)}).", call)
    return [reader.term(parts[name]) for name in names]


def _observed(observations: Term, call: ast.Call, reader: Reader) -> tuple[Node, ...]:
    """Each distinct observation, and then its share."""
    items = observations.values() if isinstance(observations, Family) else observations
    if not (isinstance(items, tuple) and items):
        reader.source.refuse("empirical takes a list of observations: empirical([3, 0, 5]).", call)
    counts = Counter(reader.as_number(item, call) for item in items)
    return (*counts, *(node("/", number(count), number(len(items))) for count in counts.values()))


def _divided(chances: list[Node]) -> list[Node]:
    total = reduce(partial(node, "+"), chances)
    return [node("/", chance, total) for chance in chances]


def _without_rounding(chances: list[Node]) -> list[Node]:
    """Rescale a list of numbers that only rounding keeps from 1, and so each list that the state may pick."""
    if all(chance.is_number for chance in chances):
        return _divided(chances) if is_rounded(np.array([chance.value for chance in chances])) else chances
    pickers = {(chance.operation, chance.arguments[:1], len(chance.arguments)) for chance in chances}
    operation, picker, _ = next(iter(pickers))
    if len(pickers) > 1 or operation not in ("if", "item"):
        return chances
    options = [_without_rounding(list(own)) for own in zip(*(c.arguments[1:] for c in chances), strict=True)]
    return [node(operation, *picker, *own) for own in zip(*options, strict=True)]


@CompiledOnDemand
def _running_sums(steps: Floats, places: Ints) -> Floats:
    """The sums of the steps so far, from 0 at the first place of each row."""
    sums = np.zeros(len(steps))
    for k in range(len(steps)):
        if places[k]:
            sums[k] = sums[k - 1] + steps[k]
    return sums


def require_entries(count: float) -> None:
    if count > ENTRY_LIMIT:
        raise Overflow(
            f"random: one state and action have {count:.3g} joint outcomes; the limit is {ENTRY_LIMIT:,}. "
            "Use fewer draws, or count in larger units."
        )


def in_order_of_use(section: str, draws: Sequence[Draw]) -> list[Draw]:
    """Each after those that it uses."""
    named = {draw.name: draw for draw in draws}
    uses = {name: frozenset().union(*(at.names for at in draw.arguments)) for name, draw in named.items()}
    return [named[name] for name in ordered(section, uses)]
