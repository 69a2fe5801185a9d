import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from pathline.assignment.matching import best_matching


@pytest.mark.parametrize("ties", [False, True])
def test_total_cost_equals_the_dense_solver(ties):
    rng = np.random.default_rng(0)
    for _ in range(300):
        shape = rng.integers(1, 25, 2)
        dense = rng.normal(-1, 2, shape) * (rng.random(shape) < rng.random())
        dense = dense.round() if ties else dense
        rows, columns = rng.permutation(np.argwhere(dense)).T
        chosen = best_matching(rows, columns, dense[rows, columns])
        assert len(set(rows[chosen])) == len(set(columns[chosen])) == len(chosen)
        gains = np.minimum(dense, 0)
        assert dense[rows, columns][chosen].sum() == pytest.approx(gains[linear_sum_assignment(gains)].sum())
