"""The laws of a period's draws, as lists of outcomes for a whole batch of arguments."""

import ast
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from lpmdp.compiling import CompiledOnDemand
from lpmdp.errors import suggestion
from lpmdp.language.nodes import Node, node, variable
from lpmdp.language.scope import DECISION, DRAW, STATE, Scope
from lpmdp.language.source import Source
from lpmdp.mdp.chunks import Overflow, ragged
from lpmdp.mdp.rounding import is_rounded
from lpmdp.mdp.states import Floats, Ints, Mask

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
SIGNATURES = {**{name: law.arguments for name, law in LAWS.items()}, "discrete": ("values", "probabilities")}
CONTINUOUS = ("normal", "lognormal", "exponential", "gamma", "erlang")
"""Laws that users may ask for, but whose outcomes cannot be listed."""


@dataclass(frozen=True, eq=False)
class Draw:
    """One entry of `[random]`: a law, with expressions for its arguments."""

    name: str
    source: Source
    law: str
    arguments: tuple[Node, ...]
    """For "discrete": the values, then their probabilities."""
    note: str = ""
    """On probabilities that were rescaled."""

    @classmethod
    def read(cls, name: str, text: str, scope: Scope, rescale: bool = False) -> "Draw":
        source = Source.of(f"random.{name}", text)
        call, reader = source.tree(), scope.reader(source)
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            source.refuse("a draw is one law, such as poisson(5). Put further arithmetic under let.", call)
        if (law := call.func.id) not in SIGNATURES:
            remedy = (
                "Round it to a few values, and write discrete(values, probabilities)."
                if law in CONTINUOUS
                else suggestion(law, SIGNATURES)
            )
            source.refuse(f"unknown law {law!r}. {remedy}", call.func)
        names = SIGNATURES[law]
        parts = dict(zip(names, call.args, strict=False)) | {str(k.arg): k.value for k in call.keywords}
        if set(parts) != set(names) or len(call.args) + len(call.keywords) != len(names):
            source.refuse(f"the arguments do not fit. Write {law}({', '.join(names)}).", call)
        terms = [reader.term(parts[argument]) for argument in names]
        scope.require_roles(source, call, tuple(terms), (STATE, DECISION, DRAW))
        if law != "discrete":
            return cls(name, source, law, tuple(reader.as_number(term, call) for term in terms))
        values, chances = terms
        if not (isinstance(values, tuple) and isinstance(chances, tuple) and 0 < len(values) == len(chances)):
            source.refuse("discrete takes two lists of one length: discrete([0, 2], [0.3, 0.7]).", call)
        outcomes, written = ([reader.as_number(term, call) for term in own] for own in (values, chances))
        scaled = _divided(written) if rescale else _without_rounding(written)
        why = "as asked" if rescale else "since rounding explains the difference"
        note = f"The probabilities of {source.key} were rescaled to sum to 1, {why}."
        return cls(name, source, law, (*outcomes, *scaled), note if scaled != written else "")

    @property
    def node(self) -> Node:
        return variable(self.name)

    @property
    def has_tail(self) -> bool:
        return self.law in LAWS and LAWS[self.law].has_tail

    def is_valid(self, arguments: Sequence[Floats]) -> Mask:
        finite = np.isfinite(arguments).all(axis=0)
        if self.law in LAWS:
            return finite & LAWS[self.law].is_valid(*arguments)
        chances = np.array(arguments[len(arguments) // 2 :])
        return finite & (chances >= 0).all(axis=0) & (np.abs(chances.sum(axis=0) - 1) <= 1e-9)

    def refusal(self, arguments: Sequence[float]) -> tuple[str, str]:
        """Why the law cannot take these arguments, and the remedy."""
        if self.law in LAWS:
            return f"this is {self._call(arguments)}", f"It needs {LAWS[self.law].condition}."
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
        else:
            half = len(arguments) // 2
            rows = np.repeat(np.arange(size), half)
            values, weights = np.ravel(arguments[:half], order="F"), np.ravel(arguments[half:], order="F")
        kept = weights > (FAINT * np.bincount(rows, weights, size)[rows] if self.has_tail else 0.0)
        rows, values, weights = rows[kept], values[kept], weights[kept]
        return rows, values, weights / np.bincount(rows, weights, size)[rows]

    def _listed(self, law: Law, arguments: Sequence[Floats]) -> tuple[Ints, Floats, Floats]:
        with np.errstate(all="ignore"):
            low, high = law.support(*arguments)
            counts = np.where(np.maximum(-low, high) < 2**53, high - low + 1, np.inf)
        if counts.max(initial=0) > OUTCOME_LIMIT:
            self.source.refuse(
                f"{self._call([argument[counts.argmax()] for argument in arguments])} has more outcomes "
                f"than the limit of {OUTCOME_LIMIT:,}. "
                "Count in larger units."
            )
        require_entries(counts.sum())
        rows, places = ragged(counts.astype(np.intp))
        values = low[rows] + places
        with np.errstate(all="ignore"):  # The least outcome has no ratio, and needs none.
            steps = np.log(law.ratio(values, *(argument[rows] for argument in arguments)))
        logs = _running_sums(steps, places)
        return rows, values, np.exp(logs - np.maximum.reduceat(logs, np.flatnonzero(places == 0))[rows])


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
