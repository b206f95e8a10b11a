"""The approximate LP: a proved lower bound on a declared model's optimum (docs/mathematics/bounds.md).

The score of a state and an action is c + Q h - alpha h. If every score is at least g, no policy costs less
than g on average, or than h(start) + g / alpha when discounted. The LP maximises that over h in a span.
"""

from lpmdp.bounds.approximate.search import approximate_bound

__all__ = ["approximate_bound"]
