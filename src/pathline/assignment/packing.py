"""Multi-dimensional assignment: choose tuples that share no item, for the greatest total gain.

members[c, k] is the item that tuple c takes in dimension k, or -1. Items are numbered from 0 across
all dimensions. A gain is a log-likelihood ratio against leaving the tuple's items free.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, milp
from scipy.sparse.csgraph import connected_components

from pathline.assignment.enumeration import enumerate_packings
from pathline.assignment.propagation import propagate
from pathline.assignment.relaxation import relax
from pathline.errors import PathlineError

METHODS = ("auto", "exact", "relaxed")
MANY = 3000  # with more tuples than this, the improbable are dropped before components are sought
IMPROBABLE = 1e-5  # the probability below which a tuple is dropped then
MOST_EXACT_TUPLES = 100_000  # in one component; HiGHS needs minutes and gigabytes beyond
MOST_EXACT_NODES = 20_000  # of the branch and bound, after which it gives up


class Packing(NamedTuple):
    """The chosen tuples as a mask, their total gain, and a total that no packing can exceed."""

    chosen: np.ndarray
    total: float
    bound: float


class Marginals(NamedTuple):
    """Each tuple's probability; and the mask of the best packing, where `solved`."""

    probability: np.ndarray
    plausible: np.ndarray
    solved: np.ndarray
    chosen: np.ndarray


def incidence(members: np.ndarray, items: int) -> sparse.csr_array:
    """Return the 0-1 matrix with a row for each tuple and a column for each item."""
    present = members >= 0
    starts = np.concatenate([[0], np.cumsum(present.sum(axis=1))])
    return sparse.csr_array((np.ones(starts[-1]), members[present], starts), shape=(len(members), items))


def components(members: np.ndarray, items: int) -> np.ndarray:
    """Return a label for each tuple, the same for all that are joined by shared items."""
    present, anchor = members >= 0, members.max(axis=1)
    edges = (np.repeat(anchor, present.sum(axis=1)), members[present])
    graph = sparse.csr_array((np.ones(len(edges[0])), edges), shape=(items, items))
    return connected_components(graph, directed=False)[1][anchor].astype(np.int64)


def weigh(members: np.ndarray, gains: np.ndarray, items: int) -> Marginals:
    """Compute the probabilities: by listing in small components, and by belief propagation in the rest."""
    probability = propagate(members, gains, items)[0]
    plausible = (probability > IMPROBABLE) | (len(gains) <= MANY)
    solved, chosen = np.zeros(len(gains), bool), np.zeros(len(gains), bool)
    if plausible.any():
        kept = members[plausible]
        listed = enumerate_packings(kept, gains[plausible], components(kept, items), items)
        solved[plausible], chosen[plausible] = listed.finished, listed.finished & listed.chosen
        probability[solved] = listed.probability[listed.finished]
    return Marginals(probability, plausible, solved, chosen)


def pack(
    members: np.ndarray,
    gains: np.ndarray,
    items: int,
    method: str = "auto",
    marginals: Marginals | None = None,
) -> Packing:
    """Find the packing that a method finds. `marginals`, from `weigh`, saves `auto` from finding them again.

    `exact` solves the 0-1 program; `relaxed` is Lagrangian relaxation. `auto` drops improbable tuples
    from a large problem, solves small components exactly and relaxes the rest; its work is bounded,
    and its bound holds for the tuples that it kept.
    """
    chosen, rest, gap = np.zeros(len(gains), bool), gains > 0, 0.0
    if method == "auto":
        marginals = marginals or weigh(members, gains, items)
        chosen, rest = marginals.chosen.copy(), rest & marginals.plausible & ~marginals.solved
    if rest.any() and method == "exact":
        chosen[rest] = _exact(members[rest], gains[rest], items)
    elif rest.any():
        chosen[rest], bound = relax(members[rest], gains[rest], items)
        gap = max(bound - gains[rest & chosen].sum(), 0)
    total = float(gains[chosen].sum())
    return Packing(chosen, total, total + gap)


def _exact(members: np.ndarray, gains: np.ndarray, items: int) -> np.ndarray:
    component = components(members, items)
    finished, chosen, _ = enumerate_packings(members, gains, component, items)
    for label in np.unique(component[~finished]):
        part = component == label
        chosen[part] = zero_one_program(members[part], gains[part], items)
    return chosen


def zero_one_program(members: np.ndarray, gains: np.ndarray, items: int) -> np.ndarray:
    """Find the mask of the best packing, by HiGHS's branch and bound (Klein, 10.3.2)."""
    if len(gains) <= MOST_EXACT_TUPLES:
        uses = incidence(members, items)[:, np.unique(members[members >= 0])].T
        options = {"mip_rel_gap": 0, "node_limit": MOST_EXACT_NODES}
        result = milp(-gains, integrality=1, constraints=LinearConstraint(uses, ub=1), options=options)
        if result.success:
            return result.x > 0.5
    raise PathlineError(
        f"{len(gains):,} candidates are entangled, too many to solve exactly; use the method auto or relaxed."
    )
