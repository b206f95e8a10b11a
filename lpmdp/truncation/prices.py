"""A smooth guess at the values beyond a set of states, fitted to those within it."""

from dataclasses import dataclass

import numpy as np

from lpmdp.mdp.states import Batch, Floats

SAMPLE = 3000
"""The states that are fitted: many times the terms, and few enough to take a millisecond."""
VISITED = 1e-9
"""Values this far beyond those of the visited states belong to another regime, and are not fitted."""
BLOCK = 4000
"""The points that are worked out at a time."""
MOST_TERMS = 400
"""With more products of two parts than this, only the squares are used."""


@dataclass(frozen=True, eq=False)
class Polynomial:
    """A quadratic and cubes, in the coordinates' positive and negative parts: costs often kink at 0."""

    scales: Floats
    matrix: Floats
    cubes: Floats

    @classmethod
    def fitted(cls, points: Batch, values: Floats, mass: Floats) -> "Polynomial":
        """By least squares, on a sample that covers the set and leans toward the states with mass."""
        heights = np.abs(values - values[np.argmax(mass)])
        usual = heights[np.isfinite(heights) & (mass >= VISITED * mass.max())].max(initial=0.0) or np.inf
        known = np.flatnonzero(np.isfinite(values) & (heights <= usual / VISITED))
        lean = mass[known] ** 0.25
        reach = np.cumsum(lean / (lean.sum() or 1.0) + 1 / len(known))
        sample = known[np.unique(np.searchsorted(reach, (np.arange(SAMPLE) + 0.5) / SAMPLE * reach[-1]))]
        parts = _parts(points[:, sample]).astype(float)
        scales = np.maximum(parts.max(axis=1), 1.0)
        parts /= scales[:, None]
        used = parts.any(axis=1)
        rows, columns = np.nonzero(np.triu(np.outer(used, used)))
        if len(rows) > MOST_TERMS:
            kept = (rows == 0) | (rows == columns)
            rows, columns = rows[kept], columns[kept]
        # Errors count relative to the height above the least value, so that the fit is good there too.
        heights = values[sample] - values[sample].min()
        weights = 1 / (heights + (np.quantile(heights, 0.05) or heights.max() or 1.0))
        terms = np.vstack([parts[rows] * parts[columns], parts[1:] ** 3]) * weights
        normal = np.einsum("ik,jk->ij", terms, terms)
        normal += 1e-9 * np.diag(normal.diagonal() + 1e-9 * normal.diagonal().max())
        matrix = np.zeros((len(parts), len(parts)))
        matrix[rows, columns], cubes = np.split(
            np.linalg.solve(normal, terms @ (heights * weights)), [len(rows)]
        )
        return cls(scales, matrix, cubes)

    def __call__(self, points: Batch) -> Floats:
        blocks = np.array_split(points, 1 + points.shape[1] // BLOCK, axis=1)
        return np.concatenate([self._at(block) for block in blocks])

    def _at(self, points: Batch) -> Floats:
        cubes = np.append(0.0, self.cubes)
        used = self.matrix.any(axis=0) | self.matrix.any(axis=1) | (cubes != 0)
        parts = _parts(points)[used] / self.scales[used, None]
        slopes = np.einsum("ij,jk->ik", self.matrix[np.ix_(used, used)], parts)
        slopes += cubes[used, None] * parts**2
        return np.einsum("ik,ik->k", parts, slopes)


def _parts(points: Batch) -> Batch:
    return np.vstack([np.ones_like(points[:1]), np.maximum(points, 0), np.maximum(-points, 0)])
