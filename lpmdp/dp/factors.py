"""Ways to solve M x = b, where -M is the generator of a chain that is killed at a given rate in each state.

Every state must lead to some killing. M is then a nonsingular M-matrix, which needs no pivoting.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from lpmdp.mdp.states import Floats

LEAK = 2.0**-50
"""The LU also kills every state at this share of its outflow, so that rounding leaves no zero pivot."""


class Factors(Protocol):
    def solve(self, rhs: Floats, trans: str = "N") -> Floats:
        """M^-1 rhs, or with trans "T" the same for the transpose. Then `rhs` must not be negative."""


Factorise = Callable[[csr_array, Floats], Factors]


def sparse_lu(rates: csr_array, killing: Floats) -> Factors:
    matrix = (diags_array(rates.sum(axis=1) * (1 + LEAK) + killing) - rates).tocsc()
    with _as_memory_errors():
        factors = splu(
            matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
    return _SuperLU(factors)


@dataclass(frozen=True)
class _SuperLU:
    factors: Factors

    def solve(self, rhs: Floats, trans: str = "N") -> Floats:
        with _as_memory_errors():
            return self.factors.solve(rhs, trans)


@contextmanager
def _as_memory_errors() -> Iterator[None]:
    """SuperLU reports a failed allocation as a `RuntimeError` or, if its size overflows, as bad arguments."""
    try:
        yield
    except (RuntimeError, SystemError) as error:
        if re.search("(?i)malloc|memory|invalid arguments", str(error)):
            raise MemoryError from None
        raise


class Inverse:
    """For a small chain, however stiff."""

    def __init__(self, rates: csr_array, killing: Floats) -> None:
        # This leak is far below rounding. It keeps the time to reach a remote state from overflowing.
        self.times = times_until_killed(rates.toarray(), killing + rates.sum(axis=1) * LEAK**8)

    def solve(self, rhs: Floats, trans: str = "N") -> Floats:
        return rhs @ self.times if trans == "T" else self.times @ rhs


def times_until_killed(rates: np.ndarray, killing: np.ndarray) -> np.ndarray:
    """M^-1, in floats or in fractions, by Grassmann, Taksar and Heyman's elimination.

    Each pivot is a sum of rates. Nothing is subtracted, so even the smallest entry keeps its digits.
    """
    size = len(killing)
    rows = np.hstack([rates, killing[:, None], np.eye(size, dtype=rates.dtype)])
    for state, row in enumerate(rows):
        later = slice(state + 1, None)
        row[later] /= row[state + 1 : size + 1].sum()
        row[state] = 0
        sources = np.flatnonzero(rows[:, state])
        rows[sources, later] += np.outer(rows[sources, state], row[later])
    return rows[:, size + 1 :]


def front(rates: csr_array) -> int:
    """An estimate of the side of the largest dense block in a sparse LU, however the states are numbered.

    It is the most states that a breadth-first sweep holds open at once. Hubs would hide the chain's shape,
    so each counts once, and trees are pruned because they cause no fill.
    """
    graph = ((rates + rates.T) > 0).astype(np.int32)
    kept = np.diff(graph.indptr) <= 3 * graph.shape[0] ** 0.5
    hubs = int((~kept).sum())
    for _ in range(30):
        kept &= graph @ kept > 1
    if not kept.any():
        return hubs
    graph = graph[kept][:, kept]
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    edges, opened = graph[order][:, order].tocoo(), np.arange(len(order))
    np.minimum.at(opened, edges.row, edges.col)
    return hubs + int(np.cumsum(np.bincount(opened, minlength=len(order)) - 1).max())
