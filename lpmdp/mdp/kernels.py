"""`bellman.drift`, compiled for large models."""

import numpy as np

from lpmdp.compiling import compiled
from lpmdp.mdp.states import Floats, Ints


@compiled()
def drift(
    first: int, last: int, starts: Ints, targets: Ints, rates: Floats, owners: Ints,
    high: Floats, low: Floats | None, total: Floats, magnitude: Floats,
) -> None:  # fmt: skip
    """For some rows, the sum of rate times change in `high + low`, and the sum of those terms' sizes."""
    for row in range(np.uint64(first), np.uint64(last)):
        state, signed, unsigned = np.uint64(owners[row]), 0.0, 0.0
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + np.uint64(1)])):
            target = np.uint64(targets[entry])
            change = high[target] - high[state]
            if low is not None:
                change += low[target] - low[state]
            signed += rates[entry] * change
            unsigned += abs(rates[entry] * change)
        total[row], magnitude[row] = signed, unsigned
