"""Laws with an endless tail: a finite list of outcomes, and a bound on what the difference does to a score.

Sizes are polynomials in r and t, with no negative coefficient. r is 1 plus the sizes of the unbounded
variables, and t is 1 plus the largest endless draw. docs/mathematics/proofs.md has the proof.
"""

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import reduce
from math import ceil, factorial, inf
from typing import Any, NamedTuple

from .common import State, number, require
from .expressions import COMPARISONS, DEGREE_LIMIT, OutsideClass
from .polynomials import Box, Polynomial, constant, degree, plus, times

RATIOS: dict[str, Callable[..., Fraction]] = {
    "poisson": lambda u, mean: mean * u,
    "geometric": lambda u, mean: mean / (1 + mean),
    "negative_binomial": lambda u, mean, variance: (mean**2 * u + (1 - u) * (variance - mean)) / variance,
}
"""P(k) / P(k - 1), where u is 1 / k. Each is linear in u, so over a tail it is greatest at one end."""
PARTS = 10**24
"""A listed chance is a whole number of these. The first outcome that is left out has less than one."""
R: Polynomial = {(0,): 1}
T: Polynomial = {(1,): 1}


class ListedLaw(NamedTuple):
    chances: list[Fraction]
    """Of 0, 1, 2, and so on."""
    ratio: Fraction
    """Beyond them, each chance is at most this share of the one before."""


def listed_law(law: str, arguments: Sequence[Any], count: Callable[[int], None]) -> ListedLaw | None:
    """None if the arguments are not valid. `count` is told of the work."""
    mean, *variance = map(Fraction, arguments)
    if mean < 0 or (variance and not 0 < mean < variance[0]):
        return None
    weights, total = [Fraction(1)], Fraction(1)
    while True:
        count(1 + total.denominator.bit_length() // 4000)
        step, limit = (RATIOS[law](u, mean, *variance) for u in (Fraction(1, len(weights)), Fraction(0)))
        if step < 1 and weights[-1] * step * PARTS < total:
            break
        weights.append(weights[-1] * step)
        total += weights[-1]
    parts = [weight * PARTS // total for weight in weights]
    parts[parts.index(max(parts))] += PARTS - sum(parts)
    return ListedLaw([Fraction(part, PARTS) for part in parts], max(step, limit))


class Growth(NamedTuple):
    size: Polynomial
    """An expression's absolute value is at most this."""
    change: Polynomial
    """Its values in two outcomes of one state and action differ by at most this."""


def _sum(*terms: Polynomial) -> Polynomial:
    return reduce(plus, terms, {})


def _product(x: Growth, y: Growth) -> Growth:
    if degree(x.size) + degree(y.size) > 3 * DEGREE_LIMIT:
        raise OutsideClass("grows too fast with a draw")
    return Growth(times(x.size, y.size), plus(times(x.size, y.change), times(x.change, y.size)))


class Tails:
    """What the outcomes that were left out can do, once all cells are known with their `laws`."""

    def __init__(self, keys: dict[str, Any], domain: Box, ranges: Box, laws: Sequence[ListedLaw]) -> None:
        self.nodes, self._known = keys["nodes"], dict[int, Growth]()
        self.longest, self.ratio = max(len(law.chances) for law in laws), max(law.ratio for law in laws)
        self.count = sum(law in RATIOS for _, law, *_ in keys["draws"])
        self.unbounded = [k for k, (low, high) in enumerate(domain) if high - low == inf]
        self.names = {
            name: Growth(R if k in self.unbounded else constant(max(map(abs, domain[k]))), {})
            for k, (name, *_) in enumerate(keys["variables"])
        }
        own = list(self.names.values())
        for name, *ends in keys["decisions"]:
            self.names[name] = Growth(_sum(constant(1), *(self(end).size for end in ends)), {})
        for name, law, *arguments in keys["draws"]:
            if law in RATIOS and any(self(argument).change for argument in arguments):
                raise OutsideClass(f"random.{name!s:.60} has an endless tail that depends on another draw")
            size = T if law in RATIOS else _sum(constant(1), *(self(argument).size for argument in arguments))
            self.names[name] = Growth(size, plus(size, size))
        (event,) = keys["events"]
        paid = [(abs(number(weight)), self(part)) for weight, part in (*keys["costs"], *event["costs"])]
        self.cost = _sum(*(plus({}, part.change, weight) for weight, part in paid))
        self.updates = [
            old if new is None else self(new) for new, old in zip(event["update"], own, strict=True)
        ]
        for (name, *_), new, needed, declared in zip(
            keys["variables"], self.updates, domain, ranges, strict=True
        ):
            if new.change and needed != declared:
                raise OutsideClass(f"state.{name!s:.60} does not declare the range that it keeps to")

    def __call__(self, expression: Sequence[Any]) -> Growth:
        key, place = expression
        try:
            return self._at(place, len(self.nodes))
        except OutsideClass as cause:
            raise OutsideClass(f"{key!s:.80} {cause}") from None

    def _at(self, place: int, user: int) -> Growth:
        require(type(place) is int and 0 <= place < user, "a node uses one that does not come before it")
        if place not in self._known:
            size, change = self._worked_out(place, *self.nodes[place])
            if max(size.values(), default=0) > PARTS**4:
                raise OutsideClass("may be too large")
            self._known[place] = Growth(size, change)
        return self._known[place]

    def _worked_out(self, place: int, operation: str, *arguments: Any) -> Growth:
        if operation == "number":
            return Growth(constant(abs(number(*arguments))), {})
        if operation == "variable":
            return self.names[arguments[0]]
        x, *others = every = [self._at(argument, place) for argument in arguments]
        changes = _sum(*(own.change for own in every))
        if operation in ("+", "-", "min", "max", "abs"):
            return Growth(_sum(*(own.size for own in every)), changes)
        if operation in COMPARISONS:
            return Growth(constant(1), changes and constant(1))
        if operation in ("if", "item"):
            size = _sum(*(own.size for own in others))
            return Growth(size, plus(size, size) if x.change else changes)
        if operation == "*":
            return _product(*every)
        if operation in ("floor", "ceil"):
            return _rounded(x)
        if operation not in ("/", "//", "%", "**") or self.nodes[arguments[1]][0] != "number":
            raise OutsideClass(f"has no known bound far out, because of its {operation!s:.20}")
        y = number(self.nodes[arguments[1]][1])
        if operation == "**":
            if y not in range(DEGREE_LIMIT + 1):
                raise OutsideClass("has no known bound far out, because of its power")
            return reduce(_product, [x] * int(y), Growth(constant(1), {}))
        if operation == "%":
            return Growth(constant(abs(y)), changes and constant(abs(y)))
        quotient = _product(x, Growth(constant(1 / abs(y)), {}))
        return quotient if operation == "/" else _rounded(quotient)

    def effect(self, spread: Any, lyapunov: dict[State, Polynomial] | None = None) -> Polynomial:
        """A polynomial in r: by how much the true score can differ from that under the listed laws.

        The values are `lyapunov`, or else 0, plus a function whose values differ by at most `spread`.
        """
        change = _sum(self.cost, constant(spread), self._change_in(lyapunov) if lyapunov else {})
        total: Polynomial = {}
        for monomial, coefficient in change.items():
            j = monomial.count(1)
            weight = (self.longest + 1) ** j * (factorial(j) / (1 - self.ratio) ** (j + 1) + self.longest)
            parts = ceil(self.count * weight * coefficient)
            total = plus(total, {monomial[: len(monomial) - j]: Fraction(parts, PARTS)})
        return total

    def _change_in(self, lyapunov: dict[State, Polynomial]) -> Polynomial:
        """V's leading terms must be continuous: each depends only on the sides of its own variables."""
        top = max(1, *map(degree, lyapunov.values()))
        monomials = {monomial for own in lyapunov.values() for monomial in own}
        require(all({*m} <= {*self.unbounded} for m in monomials), "V has a term in a bounded variable")
        leading: dict[Any, Any] = {}
        for monomial in (m for m in monomials if len(m) == top):
            for mode, own in lyapunov.items():
                key, x = (monomial, tuple(mode[k] for k in monomial)), own.get(monomial, 0)
                require(leading.setdefault(key, x) == x, "V's leading terms differ between modes")
        lower = max(sum(abs(x) for m, x in own.items() if len(m) < top) for own in lyapunov.values())
        moved = [self.updates[k] for k in self.unbounded]
        size, step = _sum(constant(1), *(own.size for own in moved)), _sum(*(own.change for own in moved))
        slope = plus(constant(2 * lower), step, top * sum(map(abs, leading.values())))
        return reduce(times, [size] * (top - 1), slope)


def _rounded(x: Growth) -> Growth:
    return Growth(plus(x.size, constant(1)), x.change and plus(x.change, constant(1)))
