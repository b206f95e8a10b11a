"""Check an lpmdp certificate in exact arithmetic: `python -m verifier FILE`.

This folder uses the standard library alone, and can be copied on its own. It rebuilds the transitions
from the instance, taking 0.4 as 2/5. docs/mathematics/certificates.md leads to the format and the proofs.

With h any vector, the score of an action in a state is c + Q h - alpha h. The least score of any action
bounds the optimal g from below, and the greatest score of a policy's actions bounds it from above. The cost
is g, or h(start) + g / alpha under discounting. A total cost is h(start), with g = 0.
"""

from .claims import prove, scope, verify
from .common import Malformed, Unproved

__all__ = ["Malformed", "Unproved", "prove", "scope", "verify"]
