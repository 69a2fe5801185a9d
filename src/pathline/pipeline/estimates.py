"""How estimates and their covariances are laid out in a table."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np


def estimate_columns(
    names: Sequence[str], means: np.ndarray, covariances: np.ndarray
) -> dict[str, np.ndarray]:
    """Name the columns `a`, `a_error` and `cov_a_b` of means (rows, n) and covariances (rows, n, n)."""
    columns = {name: means[:, i] for i, name in enumerate(names)}
    columns |= {f"{name}_error": np.sqrt(np.abs(covariances[:, i, i])) for i, name in enumerate(names)}
    pairs = combinations(range(len(names)), 2)
    return columns | {f"cov_{names[i]}_{names[j]}": covariances[:, i, j] for i, j in pairs}


def motion_names(dimensions: int) -> list[str]:
    """Name the components of a position and of a velocity."""
    return [prefix + axis for prefix in ("", "v") for axis in "xyz"[:dimensions]]
