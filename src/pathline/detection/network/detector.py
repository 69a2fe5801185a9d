"""The network as a detector: one scale, one kind of object, and what a user has taught or asked."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from scipy.special import expit

from pathline.detection.network.centring import Centres, refine_centres
from pathline.detection.network.filtering import ObjectFilter
from pathline.detection.network.inputs import halved, noise_of, rescaled, resized
from pathline.detection.network.level import Level, NetworkOutput, suitability
from pathline.detection.network.pyramid import Flattening
from pathline.detection.network.steadying import Steadier
from pathline.detection.network.survey import judged
from pathline.detection.network.teaching import Head
from pathline.detection.protocol import CERTAIN, DOUBTFUL, POLARITIES, SURE, Found, Regions
from pathline.detection.regions import region_columns
from pathline.detection.sample import Sample, as_volume
from pathline.detection.spots import WIDTH_IN_SIZES

LEAST_ODDS = -2.0  # the log-odds from which a candidate is offered to the tracks
BEYOND_DOUBT = 3.0  # and from which it needs no track
TAUGHT_PEAK = -0.7  # the logit of a taught peak whose odds are even
MOST_EVIDENCE = 9.0  # the simulations cannot vouch for more
# The standard error of the network's own centres, as measured on simulations: in its pixels, and in sizes
# for each size by which an object's cells miss its centre.
LEAST_ERROR = 0.15
ERROR_BY_MISS = 0.7
ERROR_BY_LENGTH = 0.7  # the power of the elongation by which the variance is larger along an object
CENTRING_WIDTH = 14.0  # pixels to which wider objects are shrunk when their centres are refined


class TypicalObject(NamedTuple):
    """The sample's usual object, in the movie's pixels and intensities."""

    per_frame: float = 0.0
    length: float = 0.0
    width: float = 0.0
    contrast: float = 0.0
    polarity: int = 1  # 0 where there are both
    plane: int = 0  # of the light and the two colours, that in which it shows best
    odds: float = 0.0  # the logarithm of the wanted candidates over the others


@dataclass(frozen=True, eq=False)
class NetworkDetector:
    """With several `levels`, the objects change their size, and each frame gets the one that suits it."""

    flattening: Flattening
    levels: tuple[Level, ...]
    steadier: Steadier | None
    kind: np.ndarray  # the traits of some of the sample's objects
    lone_frames: bool  # whether the movie is too short for tracks to confirm an object
    object_filter: ObjectFilter = ObjectFilter()  # noqa: RUF009 (it is a tuple)
    head: Head | None = None
    usual: TypicalObject = TypicalObject()  # noqa: RUF009
    counted: bool = False  # whether their number is known, so that the tracks may need any candidate

    @property
    def sees_objects(self) -> bool:
        return self.usual.per_frame > 0

    @property
    def sees_colour(self) -> bool:
        return self.flattening.colour

    def read(self, planes: np.ndarray, shift: complex) -> tuple[NetworkOutput, np.ndarray]:
        """Give the network's look at a frame's planes, and the log-odds of each of its objects."""
        if self.head is not None:
            look = self.head.applied(self.levels[0].look(planes, shift, features=True))
            return look, 2 * (look.objects.peak - TAUGHT_PEAK)
        if len(self.levels) == 1:
            look = self.levels[0].look(planes, shift)
            return look, judged(look.traits, self.kind)
        looks = [level.look(planes, shift) for level in self.levels]
        look = max(looks, key=_well_read_area)
        return look, judged(look.traits, look.traits)

    def filtered(self, look: NetworkOutput, odds: np.ndarray) -> np.ndarray:
        """Apply the filter of objects to those log-odds."""
        return self.object_filter.applied(odds, look.traits, look.contrast)

    def find(self, frame: np.ndarray, faint: bool = False) -> Found:
        planes = self.flattening(frame)
        look, odds = self.read(planes, self.steadier.shift(planes[0]) if self.steadier else 0j)
        odds = self.filtered(look, odds)
        rows = np.flatnonzero((odds > (LEAST_ODDS if faint else 0)) | (faint and self.counted))
        rows = rows[np.lexsort((look.objects.mark.real[rows], look.objects.mark.imag[rows]))]
        stacked = frame.ndim == 3 and not self.sees_colour
        odds, columns = odds[rows], self._columns(look, rows, planes, frame if stacked else None)
        support = np.select(
            [odds > (0 if self.lone_frames else BEYOND_DOUBT), odds > 0], [CERTAIN, SURE], DOUBTFUL
        )
        return Found(
            columns,
            np.clip(odds - self.usual.odds, -MOST_EVIDENCE, MOST_EVIDENCE),
            support,
            partial(_outlines, look, rows, frame.shape if stacked else look.shape),
        )

    def _columns(
        self, look: NetworkOutput, rows: np.ndarray, planes: np.ndarray, stack: np.ndarray | None
    ) -> dict[str, np.ndarray]:
        (across, down), moments, contrast = look.steps, look.objects.moments.take(rows), look.contrast[rows]
        width = self.usual.width * across / self.levels[0].scale
        place, errors = _centres(
            look, rows, planes[self.usual.plane % len(planes)], max(width / CENTRING_WIDTH, 1)
        )
        moments = moments._replace(
            area=moments.area * across * down,
            x=place.real.clip(-0.5, look.shape[1] - 0.5),
            y=place.imag.clip(-0.5, look.shape[0] - 0.5),
            xx=moments.xx * across**2,
            yy=moments.yy * down**2,
            xy=moments.xy * across * down,
        )
        light = abs(contrast) * moments.area * self.flattening.unit
        if stack is not None:
            z, depth, error = _in_depth(look, rows, as_volume(stack, *self.flattening[:2]))
            moments, light, errors = (
                moments._replace(z=z, area=moments.area * depth),
                light * len(stack),
                [*errors, error],
            )
        columns = region_columns(moments, len(errors), np.array(errors), light)
        return columns if self.usual.polarity else columns | {"polarity": np.where(contrast < 0, -1, 1)}

    def stored(self) -> dict[str, Any]:
        from pathline.detection.network.storing import stored  # pydantic is slow to load

        return stored(self)

    def fitted_to(self, sample: Sample) -> tuple["NetworkDetector", list[str]]:
        from pathline.detection.network.storing import restored

        return restored(self.stored()).fitted_to(sample)

    def settings(self) -> dict[str, Any]:
        usual, level, unit = self.usual, self.levels[0], self.flattening.unit
        return {
            "objects": "bodies",
            "method": "network" if self.head is None else "taught network",
            "outline": "free",
            "spots": POLARITIES[usual.polarity],
            "spot size": round(usual.width / WIDTH_IN_SIZES, 2),
            "body length": round(usual.length, 1),
            "body width": round(usual.width, 1),
            "contrast": float(f"{usual.contrast:.3g}"),
            "pixel noise": float(f"{level.scenery.noise * level.scale * unit:.3g}"),
            "scale": level.scale,
            "camera shakes": self.steadier is not None,
        }

    def described(self) -> str:
        usual, taught = self.usual, ", as taught" if self.head else ""
        sides = f"{usual.length:.0f} x {usual.width:.0f}"
        said = f"{POLARITIES[usual.polarity].capitalize()} bodies of about {sides} px{taught}."
        if not self.sees_objects:
            return "No bodies in the sampled frames."
        if len(self.levels) > 1:
            said += " Their size changes."
        return f"{said} The camera shakes, which is in the positions too." if self.steadier else said


def _well_read_area(look: NetworkOutput) -> float:
    weights = np.maximum(look.objects.peak, 0) * suitability(look.traits)
    return float(weights @ look.objects.moments.area * look.steps[0] ** 2)


def _centres(
    look: NetworkOutput, rows: np.ndarray, plane: np.ndarray, scale: float
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Refine these objects' centres in a plane of the frame, shrunk by `scale`. Also gives their errors."""
    picture = np.array(resized(plane[None], tuple(max(round(side / scale), 1) for side in plane.shape))[0])
    objects, (down, across) = look.objects, np.divide(plane.shape, picture.shape)
    zoom, (length, width, angle) = look.steps[0] / across, objects.moments.take(rows).axes()
    error = zoom * np.hypot(LEAST_ERROR, ERROR_BY_MISS * objects.size * objects.mean(objects.miss))[rows]
    variance = error[:, None] ** 2 * np.column_stack([length / width, width / length]) ** ERROR_BY_LENGTH
    start = rescaled(look.in_frame(objects.centre[rows]), 1 / across, 1 / down)
    centres = Centres(start, variance, zoom * np.column_stack([length, width]) / 2, np.exp(1j * angle))
    refine_centres(picture, noise_of(picture), centres)
    share, (along, athwart) = np.cos(angle) ** 2, variance.T
    errors = [
        step * np.sqrt(own * along + (1 - own) * athwart)
        for step, own in ((across, share), (down, 1 - share))
    ]
    return rescaled(centres.place, across, down), errors


def _outlines(look: NetworkOutput, rows: np.ndarray, shape: tuple[int, ...]) -> Regions:
    """Give these objects' pixels in the frame. In a thin stack, each has its outline in every plane."""
    y, x = np.indices(look.shape, sparse=True)
    cells = [
        np.broadcast_to(((at + 0.5) / step - 1) / 2, look.shape)
        for at, step in ((y, look.steps[1]), (x, look.steps[0]))
    ]
    cover = ndimage.map_coordinates(expit(look.maps.inside), cells, order=1, mode="nearest")
    owners = np.where(
        cover > 0.5, ndimage.map_coordinates(look.owners(rows), cells, order=0, mode="nearest"), -1
    )
    centres = look.in_frame(look.objects.centre[rows])
    for k in np.setdiff1d(np.arange(len(rows)), owners):  # too faint for an outline, it keeps one pixel
        owners[
            tuple(
                np.clip(np.rint([centres[k].imag, centres[k].real]), 0, np.subtract(look.shape, 1)).astype(
                    int
                )
            )
        ] = k
    owners = np.broadcast_to(owners, shape).ravel()
    at = np.flatnonzero(owners >= 0)
    return Regions(at, owners[at], np.arange(1, len(rows) + 1))


def _in_depth(look: NetworkOutput, rows: np.ndarray, volume: np.ndarray) -> tuple[np.ndarray, ...]:
    """Measure the centre of each object's light along z in a thin stack, its extent, and its error."""
    planes, objects = halved(resized(volume, look.light.shape)), look.objects
    ground = look.maps.inside < max(np.quantile(look.maps.inside, 0.1), -2.0) + 1e-6
    profile = np.array([objects.mean(plane.take(objects.at)) - np.median(plane[ground]) for plane in planes])
    profile = np.maximum(profile * np.sign(look.contrast), 0)[:, rows] + np.finfo(np.float32).tiny
    total, depths = profile.sum(axis=0), np.arange(len(planes))
    z, noise = (
        depths @ profile / total,
        look.scenery.noise * np.sqrt(len(planes) / objects.moments.area[rows]),
    )
    error = np.minimum(noise * np.linalg.norm(depths[:, None] - z, axis=0) / total, len(planes))
    return z, total / profile.max(axis=0), np.hypot(error, LEAST_ERROR)
