"""The points of a run of frames, under a learned model."""

from typing import NamedTuple

import numpy as np

from pathline.assignment import packing
from pathline.fusion import decentral
from pathline.fusion.central import Matches, match_frame
from pathline.fusion.intersect import joined, sightlines_of
from pathline.fusion.model import GAUSSIAN, FusionModel
from pathline.fusion.points import point_columns
from pathline.fusion.sightings import Sightings
from pathline.fusion.unresolved import with_copies
from pathline.threads import thread_map

MATCHING_METHODS = (*packing.METHODS, *decentral.METHODS)


class Fused(NamedTuple):
    """The likely points of some frames, and for each frame its packing's gain and the bound on that."""

    columns: dict[str, np.ndarray]
    total: np.ndarray
    bound: np.ndarray


def needs_all_frames(method: str) -> bool:
    """Tell whether the method follows tracks, so that the frames cannot be cut into blocks."""
    return method in decentral.METHODS


def fuse_frames(model: FusionModel, method: str, min_probability: float, sightings: Sightings) -> Fused:
    """Find the points of one frame or more."""
    if not needs_all_frames(method):
        sightings = with_copies(sightings, model.resolution)

    def alone(rows: slice) -> Matches:
        return match_frame(sightlines_of(sightings.take(rows), model.noise), model, method)

    match = decentral.TrackFusion(sightings, model, method).match if needs_all_frames(method) else alone
    frames, parts, probability, total, bound = sightings.frames(), [], [], [], []
    for rows, found in zip(frames, thread_map(match, frames), strict=True):
        kept = found.probability >= min_probability
        fits = found.fits.take(kept)
        parts.append(fits._replace(members=np.where(fits.members >= 0, fits.members + rows.start, -1)))
        probability.append(found.probability[kept])
        total.append(found.total)
        bound.append(found.bound)
    fits = joined(parts, len(model.noise))
    if model.tail < GAUSSIAN:  # under Student's t, a point whose rays miss each other is likely to be far off
        measures = np.append(2 - np.isnan(sightings.measured[:, 1]), 0)[fits.members].sum(axis=1)
        scale = (model.tail + fits.chi_squared) / (
            model.tail + (measures - len(sightings.volume)).clip(0) - 2
        )
        fits = fits._replace(covariance=fits.covariance * scale[:, None])
    columns = point_columns(sightings, fits, np.concatenate(probability))
    return Fused(columns, np.array(total), np.array(bound))
