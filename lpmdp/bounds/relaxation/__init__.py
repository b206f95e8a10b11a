"""A lower bound from the largest clamped relaxation that fits. docs/mathematics/bounds.md has the proof."""

from lpmdp.bounds.relaxation.search import relaxed_bound

__all__ = ["relaxed_bound"]
