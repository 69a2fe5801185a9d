import numpy as np
import pytest
from scipy.optimize import linprog

from pathline.assignment.flow import cheapest_flow, paths_of


@pytest.mark.parametrize("seed", range(10))
def test_the_flow_costs_what_a_linear_program_says(seed):
    rng, nodes, units = np.random.default_rng(seed), 12, 4
    tail, head = np.nonzero(np.triu(rng.random((nodes, nodes)) < 0.4, 1) | np.eye(nodes, k=1, dtype=bool))
    costs, arcs = np.sort(rng.normal(0, 3, (units + 1, len(tail))), axis=0), np.arange(len(tail))
    flow = cheapest_flow(tail, head, lambda flow: costs[flow, arcs], np.arange(nodes), units)
    balance = np.tile(np.eye(nodes)[:, tail] - np.eye(nodes)[:, head], units + 1)
    supply = np.r_[units, np.zeros(nodes - 2), -units]
    best = linprog(costs.ravel(), A_eq=balance, b_eq=supply, bounds=(0, 1)).fun
    assert costs[np.arange(units + 1)[:, None] < flow].sum() == pytest.approx(best)
    assert [path[-1] for path in paths_of(tail, head, flow, 0)] == [nodes - 1] * units
