"""Joins the pieces of an object that moved so far within one exposure that it was fitted as several spots.

A close pair of spots has one of three origins:

    chance      two objects, each of a usual flux, anywhere
    companions  two objects, each of a usual flux, that keep close to each other
    smear       one object of a usual flux, cut anywhere

The shares of the last two, and how far they reach, are learned from the sample by expectation-maximisation.
A joined spot lies at the centre of its light, which is the object's mean place during the exposure.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pathline.detection.spots.model import SpotPrior
from pathline.imaging.psf import PIXEL_VARIANCE
from pathline.kalman.robust import robust_spread

REACH = 7.0  # widths between the pieces of one object, at most
NEAREST = 1.5  # widths; closer spots are not told apart, and no pair's gap is expected to be less
LEAST_ALONE = 10  # spots with no neighbour, from which the usual flux is learned
LEAST_FLUX_SPREAD = 0.1
LEAST_EVIDENCE = 2.0  # the log-likelihood that smears must add to the sample's
ROUNDS = 30
MOST_JOINS = 3  # in a row, for an object in more than two pieces


class Smears(NamedTuple):
    """The pairs of each origin to expect for each spot, and the flux of one whole object."""

    density: float  # spots in a square (or cubic) width
    companions: float
    smears: float
    spread: float  # of the gap along one axis, in widths
    log_flux: float
    flux_spread: float


class Pairs(NamedTuple):
    """Close pairs of spots."""

    rows: np.ndarray  # (pairs, 2)
    gap: np.ndarray  # in widths
    flux: np.ndarray  # (pairs, 2)
    snr: np.ndarray  # (pairs, 2)


def learn_smears(frames: Sequence[np.ndarray], prior: SpotPrior, density: float) -> Smears | None:
    """Learn from each frame's spots. Return None if chance and companions explain their pairs as well."""
    each = [_pairs(spots, prior) for spots in frames]
    alone = np.concatenate(
        [np.delete(spots["flux"], p.rows.ravel()) for spots, p in zip(frames, each, strict=True)]
    )
    pairs, count = Pairs(*map(np.concatenate, zip(*each, strict=True))), sum(map(len, frames))
    if len(alone) < LEAST_ALONE or not len(pairs.gap):
        return None
    logs, share = np.log(alone), len(pairs.gap) / count / 2
    first = Smears(
        density, share, share, REACH / 3, float(np.median(logs)), max(robust_spread(logs), LEAST_FLUX_SPREAD)
    )
    (found, fit), (_, plain_fit) = (
        _maximised(start, pairs, count, prior.dimensions) for start in (first, first._replace(smears=0.0))
    )
    return found if fit - plain_fit > LEAST_EVIDENCE else None


def _maximised(model: Smears, pairs: Pairs, count: int, axes: int) -> tuple[Smears, float]:
    """Fit the shares and the spread, taking the pairs for a Poisson process; also return its likelihood."""
    for _ in range(ROUNDS):
        rates = _rates(model, pairs, axes)
        _, companions, smears = rates / rates.sum(axis=0)
        close = companions + smears
        spread = np.sqrt((close @ pairs.gap**2 + (REACH / 3) ** 2) / (axes * close.sum() + 1))
        model = model._replace(
            companions=companions.sum() / count,
            smears=smears.sum() / count,
            spread=float(np.clip(spread, NEAREST, REACH / 2)),
        )
    expected = count * (model.companions + model.smears)
    return model, float(np.log(_rates(model, pairs, axes).sum(axis=0)).sum() - expected)


def _rates(model: Smears, pairs: Pairs, axes: int) -> np.ndarray:
    """Give each origin's density of pairs at these gaps and logarithms of flux: chance, companions, smear."""

    def usual(flux: np.ndarray, snr: np.ndarray) -> np.ndarray:
        variance = model.flux_spread**2 + 1 / snr**2  # Student's t with five degrees of freedom
        return 0.38 / np.sqrt(variance) / (1 + (np.log(flux) - model.log_flux) ** 2 / (5 * variance)) ** 3

    near = np.exp(-0.5 * (pairs.gap / model.spread) ** 2) / (2 * np.pi * model.spread**2) ** (axes / 2)
    total, two = pairs.flux.sum(axis=1), usual(pairs.flux, pairs.snr).prod(axis=1)
    one = usual(total, np.hypot(*pairs.snr.T)) * pairs.flux.prod(axis=1) / total**2
    return np.array([model.density / 2 * two, model.companions * near * two, model.smears * near * one])


def _pairs(spots: np.ndarray, prior: SpotPrior) -> Pairs:
    places = spots["position"] / np.sqrt(np.square(prior.width) + PIXEL_VARIANCE)
    rows = KDTree(places).query_pairs(REACH, output_type="ndarray")
    gap = np.linalg.norm(places[rows[:, 0]] - places[rows[:, 1]], axis=1)
    return Pairs(rows, gap, spots["flux"][rows], spots["snr"][rows].clip(1))


def joined(spots: np.ndarray, prior: SpotPrior, model: Smears) -> np.ndarray:
    """Return the spots with one in place of each pair that is more likely a smear than two objects."""
    for _ in range(MOST_JOINS):
        pairs = _pairs(spots, prior)
        rates = _rates(model, pairs, prior.dimensions)
        chance = rates[2] / rates.sum(axis=0)
        likely = np.flatnonzero(chance > 0.5)
        if not len(likely):
            break
        spots, touched = spots.copy(), np.zeros(len(spots), bool)
        for rows in pairs.rows[likely[np.argsort(-chance[likely], kind="stable")]]:
            if not touched[rows].any():
                touched[rows] = True
                spots[rows[0]] = _whole(spots[rows], prior)
                spots["flux"][rows[1]] = 0
        spots = spots[spots["flux"] > 0]
    return spots


def _whole(pieces: np.ndarray, prior: SpotPrior) -> np.ndarray:
    """Make one spot with the light, the centre and the second moment of these two."""
    share, whole = pieces["flux"] / pieces["flux"].sum(), pieces[:1].copy()
    whole["flux"], whole["position"] = pieces["flux"].sum(), share @ pieces["position"]
    offsets = pieces["position"] - whole["position"]
    whole["error"] = np.sqrt(share**2 @ (pieces["error"] ** 2 + (offsets / pieces["snr"][:, None]) ** 2))
    squares = np.exp(2 * pieces["scale"]) + np.mean((offsets / prior.width)[:, :2] ** 2, axis=1)
    whole["scale"], whole["peak"] = np.log(share @ squares) / 2, pieces["peak"].max()
    for name in ("significance", "snr"):
        whole[name] = np.hypot(*pieces[name])
    return whole[0]
