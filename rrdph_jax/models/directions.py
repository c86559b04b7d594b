"""Linear algebra on design matrices that gives one answer for any origin and unit of a covariate.

A design has a row for each *cell*, which is a chain or a level, and `shares` weighs the cells.
"""

import numpy as np

# Columns that differ from a mixture of the others by less than this share are such a mixture.
_COLLINEAR = 1e-11
# Weighted logits move by 1 or by next to nothing along the directions of `whitening`, so anything
# between tells the two apart.
UNMOVED = 1e-4


def whitening(design: np.ndarray, shares: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Directions that each move the logits by 1 in root mean square, or else not at all."""
    weighted = weigh(design[:, free], shares)
    sizes = np.linalg.norm(weighted, axis=0)
    sizes[sizes == 0] = 1
    lengths, axes = _axes(weighted / sizes)
    stretch = np.where(lengths > _COLLINEAR, 1 / np.maximum(lengths, _COLLINEAR), 1)
    directions = np.zeros((len(free), len(sizes)))
    directions[free] = (axes.T * stretch) @ axes / sizes[:, None]
    return directions


def weigh(rows: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The rows, scaled so that a column's length is its root mean square over the subjects."""
    return rows * np.sqrt(shares)[:, None]


def closest_change(
    design: np.ndarray, shares: np.ndarray, directions: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """The change along whitened directions that moves the logits most nearly by `wanted`."""
    slopes = weigh(design @ directions, shares)
    if np.abs(slopes).max(initial=0) < _COLLINEAR:
        return np.zeros(len(directions))
    return directions @ np.linalg.lstsq(slopes, wanted * np.sqrt(shares), rcond=UNMOVED)[0]


def rounding(design: np.ndarray, coefficients: np.ndarray) -> float:
    """A bound on the error of `design @ coefficients`. It is large where the terms cancel."""
    largest = (np.abs(design) @ np.abs(coefficients)).max(initial=0)
    return float(8 * np.finfo(float).eps * largest)


def null_space(matrix: np.ndarray, error: float = 0.0) -> np.ndarray:
    """Orthonormal columns that the matrix sends to 0. Its entries are of order 1, up to `error`."""
    lengths, axes = _axes(matrix)
    return axes[lengths < max(error, 1e-9) * max(lengths.max(initial=0), 1)].T


def _axes(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A singular value and a right singular vector for each column, even if rows are fewer."""
    n_columns = matrix.shape[1]
    tall = np.vstack([matrix, np.zeros((n_columns, n_columns))])
    _, lengths, axes = np.linalg.svd(tall, full_matrices=False)
    return lengths, axes
