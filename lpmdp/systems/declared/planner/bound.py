"""The better of the two proved bounds on a declared model's optimum."""

from functools import lru_cache

from lpmdp.bounds.bound import Bound, NoBound
from lpmdp.language.dynamics import DeclaredDynamics
from lpmdp.lp.loading import load_pyomo


@lru_cache(maxsize=8)
def best_bound(dynamics: DeclaredDynamics, effort: float) -> Bound | str:
    """The bound, or else a sentence on why there is none. It holds under any side constraints too."""
    load_pyomo()
    from lpmdp.bounds.approximate import approximate_bound
    from lpmdp.bounds.relaxation import relaxed_bound

    bounds, reasons = [], []
    for name, method in (("the approximate LP", approximate_bound), ("a relaxation", relaxed_bound)):
        try:
            bounds.append(method(dynamics, effort))
        except NoBound as reason:
            reasons.append(f"by {name}, since {reason}")
    return (
        max(bounds, key=lambda own: own.value)
        if bounds
        else f"No bound could be proved: not {'; nor '.join(reasons)}."
    )
