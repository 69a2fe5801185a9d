"""Many small positive definite matrices inverted. LAPACK's cost for each call is several times the work."""

import numpy as np

from pathline.compiled import as_int, lean_inner, lean_kernel


def inverted(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the inverses of (count, n, n) matrices, and the logarithms of their determinants."""
    inverses, determinants = np.empty(matrices.shape), np.empty(len(matrices))
    _invert_each(np.ascontiguousarray(matrices), inverses, determinants)
    return inverses, np.log(determinants)


@lean_kernel
def _invert_each(matrices: np.ndarray, inverses: np.ndarray, determinants: np.ndarray) -> None:
    for k in range(len(matrices)):
        determinants[k] = invert(matrices[k], as_int(0), as_int(0), inverses[k])


@lean_inner
def invert(matrix: np.ndarray, first: int, stop: int, inverse: np.ndarray) -> float:
    """Invert by Gauss and Jordan. The unknowns from `first` to `stop` are left out, and their rows are 0.

    It returns the determinant.
    """
    size, determinant = len(inverse), 1.0
    for i in range(size):
        for j in range(size):
            inverse[i, j] = 0.0 if first <= i < stop or first <= j < stop else matrix[i, j]
    for k in range(size):
        if first <= k < stop:
            continue
        pivot = max(inverse[k, k], 1e-6 * abs(matrix[k, k]))
        determinant, inverse[k, k] = determinant * pivot, 1.0
        for j in range(size):
            inverse[k, j] /= pivot
        for i in range(size):
            if i != k:
                share, inverse[i, k] = inverse[i, k], 0.0
                for j in range(size):
                    inverse[i, j] -= share * inverse[k, j]
    return determinant
