"""An operator's corrections, as constraints on a piece."""

from typing import NamedTuple

import numpy as np

from pathline.linking.association.field_of_view import ConstraintIndex

NO_CONSTRAINTS = ConstraintIndex(*np.empty((4, 0), np.int64))


class Constraints(NamedTuple):
    """Pairs of spot numbers, the earlier first."""

    joined: np.ndarray
    cut: np.ndarray


def indexed_constraints(constraints: Constraints | None, offset: int, order: np.ndarray) -> ConstraintIndex:
    """The constraints on the spots from `offset` on, renumbered by the index's `order`."""
    if constraints is None:
        return NO_CONSTRAINTS
    count = len(order)
    place = np.append(np.argsort(order), count)  # the last stands for every spot outside
    joined, cut = (
        place[np.where((p >= offset) & (p < offset + count), p - offset, count)] for p in constraints
    )
    after, before = np.full((2, count + 1), -1)
    after[joined[:, 0]], before[joined[:, 1]] = joined[:, 1], joined[:, 0]
    cut = cut[np.argsort(cut[:, 0])]
    return ConstraintIndex(after, before, np.searchsorted(cut[:, 0], np.arange(count + 1)), cut[:, 1].copy())


def corrected(before: np.ndarray, constraints: Constraints) -> np.ndarray:
    """Chains with the cuts made, and the joins put in place of whatever stood in their way."""
    joined, cut = constraints
    before = np.where(np.isin(before, joined[:, 0]), -1, before)
    before[cut[before[cut[:, 1]] == cut[:, 0], 1]] = -1
    before[joined[:, 1]] = joined[:, 0]
    return before
