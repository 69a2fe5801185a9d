"""Decentralised fusion (Klein, 10.4), which is also Crowe's matching of conjugate paths.

Each sensor forms its own tracks. Tracks that meet in a frame are judged by their chi-squared over the
scans around it. A ghost drifts apart there, and a particle does not. Judging each frame by its own
window lets a broken track pair with each piece of its partner.
"""

from itertools import combinations

import numpy as np
from scipy import special

from pathline.assignment.packing import weigh
from pathline.errors import PathlineError
from pathline.fusion.angle_tracks import HITS, angle_tracks
from pathline.fusion.central import Matches, decide, propose, support
from pathline.fusion.intersect import Fits, Sightlines, degrees_of_freedom, fit, sightlines_of
from pathline.fusion.model import FusionModel
from pathline.fusion.sightings import Sightings
from pathline.sensors.bearing import Bearing
from pathline.sensors.rays import dot, unit

METHODS = ("tracks", "first-fit", "hinge")
WINDOW = 7  # sightings on each side of the frame
ACCEPTANCE_TAIL = 1e-3  # the share of true pairings that the threshold on chi-squared turns away
# A ghost's miss is not independent from scan to scan, so a scan that agrees earns only this much for
# each degree of freedom: twice what a particle pays on average.
REWARD = 1.0
WORST_SCAN = 1.5  # gates; one wrong sighting in a track costs no more than this


class TrackFusion:
    """Every sensor's confirmed tracks, as each sighting's neighbours in time."""

    def __init__(self, sightings: Sightings, model: FusionModel, method: str) -> None:
        if method == "hinge" and (len(model.noise) > 3 or np.isnan(sightings.measured).any()):
            raise PathlineError(
                "hinge angles need two or three sensors that measure two angles; use the method tracks."
            )
        track = np.full(len(sightings), -1)
        for number, sensor, rows in sightings.by_sensor():
            noise = float(np.hypot(model.noise[number], np.median(sightings.error[rows, 0])))
            own = angle_tracks(
                sightings.frame[rows], sightings.measured[rows], noise, isinstance(sensor, Bearing)
            )
            track[rows] = np.where(own >= 0, rows[own], -1)
        if (track < 0).all():
            raise PathlineError(
                f"the method {method} needs tracks of {HITS} frames or more and found none; use auto."
            )
        self.model, self.method, self.track = model, method, track
        self.lines = sightlines_of(sightings, model.noise)
        self.scan = np.unique(sightings.frame, return_inverse=True)[1]
        keys = np.where(track >= 0, self._key(np.arange(len(track))), -1)
        self.order = np.argsort(keys)
        self.keys = keys[self.order]

    def _key(self, rows: np.ndarray) -> np.ndarray:
        """Number rows so that they rise by one from scan to scan in a track, and tracks lie far apart."""
        return self.track[rows] * (self.scan[-1] + 2 * WINDOW + 1) + self.scan[rows] + WINDOW

    def match(self, rows: slice) -> Matches:
        """Find the points of the frame that fills these rows."""
        frame, track = self.lines.sightings.take(rows), np.append(self.track[rows], 0)
        fits, gains = propose(sightlines_of(frame, self.model.noise), self.model, track[:-1] >= 0)
        chi_squared, dof, scans = self._history(fits, rows)
        passed = (
            (scans >= HITS) & (dof > 0) & (chi_squared < special.chdtri(np.maximum(dof, 1), ACCEPTANCE_TAIL))
        )
        now = (
            REWARD
            * degrees_of_freedom(self.lines, np.where(fits.members >= 0, fits.members + rows.start, -1))
            - fits.chi_squared / 2
        )
        fits, gains = fits.take(passed), (gains - now + REWARD * dof - chi_squared / 2)[passed]
        if self.method != "first-fit":
            return decide(fits, gains, frame, "auto")
        chosen = _first_fit(fits.members, track)
        probability = weigh(fits.members, gains, len(frame)).probability
        return Matches(
            fits.take(chosen), support(fits.members[chosen], fits.members, probability, len(frame))
        )

    def _history(self, fits: Fits, rows: slice) -> np.ndarray:
        """Sum the chi-squared, the degrees of freedom and the scans that each tuple's tracks share."""
        sums, keys = np.zeros((3, len(fits.point))), self._key(np.arange(rows.start, rows.stop))
        for offset in range(-WINDOW, WINDOW + 1):
            place = np.minimum(np.searchsorted(self.keys, keys + offset), len(self.keys) - 1)
            then = np.append(np.where(self.keys[place] == keys + offset, self.order[place], -1), -1)
            members = then[fits.members]
            shared = np.flatnonzero((members >= 0).sum(axis=1) >= 2)
            members = members[shared]
            if self.method == "hinge":
                chi_squared, dof = hinge_chi_squared(self.lines, members, fits.point[shared])
            else:
                chi_squared = fit(self.lines, members, fits.point[shared]).chi_squared
                dof = np.maximum(degrees_of_freedom(self.lines, members), 0)
            sums[:, shared] += (
                np.fmin(chi_squared, WORST_SCAN * self.model.gates[dof]) * (dof > 0),
                dof,
                np.ones(len(dof)),
            )
        return sums


def hinge_chi_squared(
    lines: Sightlines, members: np.ndarray, near: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Sum the squared differences of hinge angle, over their variances, for each tuple's pairs.

    The hinge is the line between the two rays' origins, and a ray's angle is that of its plane about it.
    """
    total, dof, rays = np.zeros(len(members)), np.zeros(len(members), int), lines.rays
    for a, b in combinations(members.T, 2):
        both = np.flatnonzero((a >= 0) & (b >= 0))
        pair = np.array([a[both], b[both]])
        with np.errstate(divide="ignore", invalid="ignore"):
            hinge = unit(rays.origin[pair[1]] - rays.origin[pair[0]])
            normal = np.cross(hinge, rays.direction[pair])
            difference = np.arctan2(dot(np.cross(*normal), hinge), dot(*normal))
            variance = sum(
                _hinge_variance(lines, rows, n, near[both]) for rows, n in zip(pair, normal, strict=True)
            )
        total[both] += difference**2 / variance
        dof[both] += 1
    return total, dof


def _hinge_variance(lines: Sightlines, rows: np.ndarray, normal: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Compute the angles' variances. `normal` is the cross product of the hinge and the ray."""
    rays = lines.rays.take(rows)
    a, b = np.moveaxis(rays.across / (rays.scale(near) * lines.noise[rows])[..., None], 1, 0)
    sideways = np.cross(normal, rays.direction)
    lever = dot(near - rays.origin, rays.direction) * dot(normal, normal)
    return (dot(a, sideways) ** 2 + dot(b, sideways) ** 2) / (
        dot(np.cross(a, b), rays.direction) * lever
    ) ** 2


def _first_fit(members: np.ndarray, track: np.ndarray) -> np.ndarray:
    """Let each track in turn take the first partners that pass, for good (Klein, 10.4.1)."""
    ages = np.where(members >= 0, track[members], np.iinfo(np.int64).max)
    chosen, taken = np.zeros(len(members), bool), set[int]()
    for c in np.lexsort(ages.T[::-1]):
        own = set(members[c].tolist()) - {-1}
        if taken.isdisjoint(own):
            chosen[c] = True
            taken |= own
    return chosen
