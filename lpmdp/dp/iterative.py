"""Solve a chain's equation (alpha - Q) h + g = r by preconditioned BiCGStab, in memory linear in its size.

The unknown g borders the matrix with a column of ones, and sum(h) = 0 with a row. The preconditioner is an
incomplete LU that changes only the diagonal, with the same border. The transposed system gives the
occupation. The chain must have one recurrent class, or be discounted.
"""

import numpy as np
from scipy.sparse import block_array, csr_array

from lpmdp import progress
from lpmdp.dp import kernels
from lpmdp.errors import ConvergenceError
from lpmdp.mdp.bellman import EPSILON, Potential, drift
from lpmdp.mdp.chain import reached
from lpmdp.mdp.states import Floats, Ints

LUMPING = 0.8
"""Fill links states of nearly equal workload, so adding most of it to the pivot keeps the slow modes."""


class Stalled(ConvergenceError):
    """The iteration stopped making progress. The caller falls back on a safer method."""


def unsigned(indices: Ints) -> Ints:
    return indices.astype(np.int32, copy=False).view(np.uint32)


def arrays(matrix: csr_array) -> tuple[Ints, Ints, Floats]:
    return unsigned(matrix.indptr), unsigned(matrix.indices), matrix.data


class Krylov:
    """The workspace for one size of chain. `load` gives it a matrix, and may be called again."""

    def __init__(self, size: int, entries: int) -> None:
        self.lower, self.upper = (
            (np.empty(size + 1, np.uint32), np.empty(entries, np.uint32), np.empty(entries), np.empty(size))
            for _ in range(2)
        )
        self.diagonal, self.pivots, self.work = np.empty(size), np.empty(size), np.empty((8, size))
        self.excess, self.border, self.lifted = np.empty((3, size))

    def load(
        self, rates: csr_array, rows: Ints, discount: float, lumping: float, column: Floats | float
    ) -> None:
        """The chain is `rates[rows]`, bordered by `column`."""
        triangles, work = (self.lower, self.upper), self.work
        kernels.factorise(
            unsigned(rows), *arrays(rates), discount, lumping, *triangles, self.diagonal, self.pivots
        )
        np.divide(self.diagonal, self.pivots, out=self.excess)
        self.excess -= 2
        zero, swept, image = work[:3]
        zero[:] = 0.0
        kernels.sweep_up(self.lower, np.divide(column, self.pivots, out=swept))
        kernels.apply(*triangles, self.excess, zero, swept, zero, self.lifted, work[7], image)
        self.level = float(self.lifted.sum())
        np.subtract(swept, image, out=self.border)
        self.border /= self.level

    def solve(self, rhs: Floats, reduction: float, patience: int) -> tuple[float, Floats, bool]:
        """g, h, and whether the residual fell by `reduction` within `patience` iterations."""
        y, residual, shadow, direction = self.work[:4]
        np.divide(rhs, self.pivots, out=residual)
        kernels.sweep_up(self.lower, residual)
        y[:], shadow[:], direction[:] = 0.0, residual, residual
        if np.count_nonzero(rhs) < len(rhs) / 2:
            # Later residuals can miss a sparse shadow altogether, and BiCGStab then divides by zero.
            shadow[:] = np.random.default_rng(0).random(len(y))
        size = float(np.einsum("i,i", residual, residual))
        scalars, target = np.array([np.einsum("i,i", residual, shadow)]), reduction**2 * size
        # Short calls let Python hear Ctrl-C.
        steps = min(patience, max(1, 2_000_000 // len(y)))
        for _ in range(0, patience, steps):
            if not size > target:
                break
            progress.checkpoint()
            size = kernels.bicgstab(
                self.lower, self.upper, self.excess, self.border, self.work, scalars, target, steps
            )
        values = np.empty(len(y))
        gain = kernels.sweep_down(self.upper, y, values) / self.level
        values -= gain * self.lifted
        return gain, values, size <= target


def patience(size: int) -> int:
    return 200 + int(2 * size**0.5)


class IterativeSolver:
    """Offers what `DirectSolver` does, for a chain with one recurrent class."""

    def __init__(
        self,
        rates: csr_array,
        discount: float,
        anchor: int,
        lumping: float,
        guess: Floats | None = None,
        enough: float = 0.0,
    ) -> None:
        """`guess` is roughly the occupation. A solve aims at the residual `enough`, if that is given."""
        self.enough = enough
        self.rates, self.discount, self.anchors, self.guess = rates, discount, np.array([anchor]), guess
        self.krylov = Krylov(rates.shape[0], rates.nnz)
        self.krylov.load(rates, np.arange(rates.shape[0]), discount, lumping, 1.0)

    def solve(self, rhs: Floats) -> tuple[Floats, Floats]:
        # BiCGStab gathers pace as it goes, so one long run is quicker than two short ones.
        aim = np.clip(0.1 * self.enough / (np.abs(rhs).max() or 1.0), 1e-13, 0.01) if self.enough else 1e-7
        gain, values, converged = self.krylov.solve(rhs, aim, patience(len(rhs)))
        if not converged:
            raise Stalled
        level = values[self.anchors[0]]
        return np.full(len(rhs), gain + self.discount * level), values - level

    def occupation(self, initial: Floats) -> Floats:
        """Refine a distribution until its flows balance to rounding. This uses the solver up."""
        krylov, discount, inflows = self.krylov, self.discount, self.rates.T.tocsr()
        diagonal = krylov.diagonal
        shares = (
            initial.copy() if discount else np.bincount(self.anchors, minlength=len(initial)).astype(float)
        )
        krylov.load(inflows, np.arange(len(shares)), discount, -1.0, shares)
        if self.guess is not None:
            # States out of reach keep a share of exactly 0.
            shares = np.maximum(EPSILON * shares, self.guess * reached(self.rates, np.flatnonzero(shares)))
            shares /= shares.sum()
        for attempt in range(8):
            imbalance = inflows @ shares - diagonal * shares + discount * initial
            error = np.abs(imbalance).sum() / max(np.einsum("i,i", diagonal, np.abs(shares)), 1e-300)
            if error <= (1e-14 if attempt < 4 else 1e-12):
                np.maximum(shares, 0.0, out=shares)
                return shares / shares.sum()
            if not error < 1e6:
                break
            shares += krylov.solve(imbalance, max(1e-13, 1e-15 / error), patience(len(shares)))[1]
        raise Stalled


class IterativeFactors:
    """`Factors` without fill. The killed chain moves to one more state, which makes it unichain."""

    def __init__(self, rates: csr_array, killing: Floats) -> None:
        self.rates, self.killing = rates, killing
        self.absorbing = self._restarting(np.zeros(len(killing)))

    def _restarting(self, restarts: Floats) -> IterativeSolver:
        blocks = [[self.rates, csr_array(self.killing[:, None])], [csr_array(restarts[None]), None]]
        return IterativeSolver(block_array(blocks, format="csr"), 0.0, len(restarts), 0.0)

    def solve(self, rhs: Floats, trans: str = "N") -> Floats:
        if trans == "T":
            shares = self._restarting(rhs).occupation(np.append(np.zeros(len(rhs)), 1.0))
            return shares[:-1] / shares[-1]
        values = self.absorbing.solve(np.append(rhs, 0.0))[1]
        flow, _ = drift(self.absorbing.rates, np.arange(len(values)), Potential.of(values), 0.0)
        return (values + self.absorbing.solve(np.append(rhs, 0.0) + flow)[1])[:-1]
