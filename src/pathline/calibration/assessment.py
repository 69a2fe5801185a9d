"""How good a calibration is: errors on held-out marks, wrong marks, and what the data leave open."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull

from pathline.calibration.bundle import OUTLIER, Bundle, lengths, linearise
from pathline.calibration.parameters import CENTRE, TELECENTRIC, CameraModel, Terms, mask_of
from pathline.calibration.resection import is_flat, principal_axes
from pathline.calibration.selection import (
    MOST_LOST,
    cameras_of,
    held_out_residuals,
    lost_share,
    optics_of,
    random_folds,
)
from pathline.sensors.camera import Camera
from pathline.sensors.rays import unit

LEAST_WRONG = 0.5  # pixels: however exact the rest, a mark that is nearer than this is not mislabelled
POOR = 0.005  # of the picture's half-diagonal: a greater noise is no error of detection
MANY_WRONG = 0.1  # of a camera's marks
LOOSE_FOCAL = 0.05  # the relative standard error from which a focal length counts as undetermined
LOOSE_CENTRE = 0.1  # the error, over the half-diagonal, from which a principal point does
SPARSE = 0.2  # of the picture: marks that cover less leave its distortion open
FEW_SIGHTINGS = 30
LEAST_ANGLE = 0.5  # degrees
FAR = 100  # times the marks' extent: a camera so distant is as good as telecentric
SHEET = 20  # standard deviations of the marks across their plane; their box spans about 4 if they fill it
NOT_SQUARE = 0.02  # relative; real pixels are far squarer


class CameraFigures(NamedTuple):
    """One camera's fit, in pixels. The errors are lengths of residuals, over the marks that were kept."""

    optics: str
    marks: int
    left_out: int
    fitted_error: float  # r.m.s.
    held_out_error: float  # r.m.s.
    focal_length: float  # infinite for a telecentric lens
    focal_length_error: float
    coverage: float  # the share of the picture inside the marks' hull; NaN without a size


class Assessment(NamedTuple):
    """The quality of a calibration. Its arrays have a row for each of the bundle's observations."""

    residuals: np.ndarray  # (n, 2), modelled less measured, in pixels
    held_out: np.ndarray  # (n, 2), the same by cameras that were fitted without the mark's body
    wrong: np.ndarray
    cameras: list[CameraFigures]
    space_errors: np.ndarray  # of each held-out mark that two cameras saw
    length_errors: np.ndarray  # relative, of each held-out wand
    doubts: list[str]


def assess(bundle: Bundle) -> Assessment:
    """Cross-validate an adjusted bundle of cameras, and look for what it does not determine."""
    seen, scaled, jacobian = bundle.seen, bundle.residuals(), linearise(bundle, limit=OUTLIER)
    residuals, held_out = scaled * seen.error, held_out_residuals(jacobian, random_folds(bundle))
    wrong = (lengths(scaled) > OUTLIER * bundle.noise(scaled)) & (lengths(residuals) > LEAST_WRONG)
    covariance, cameras, doubts = jacobian.covariance(), [], list[str]()
    for number, (model, (rows, span, _)) in enumerate(
        zip(cameras_of(bundle), jacobian.blocks(), strict=True)
    ):
        values, kept, free = bundle.values[number], rows[~wrong[rows]], mask_of(model.free)
        camera, own = model.sensor(values), np.zeros((len(values), len(values)))
        own[np.ix_(free, free)] = covariance[span, span]
        focal = np.inf if model.field(values) <= TELECENTRIC else abs(camera.lens.matrix[0, 0])
        figures = CameraFigures(
            str(optics_of(model)),
            len(rows),
            len(rows) - len(kept),
            root_mean_square(lengths(residuals[kept])),
            root_mean_square(lengths((held_out * seen.error)[kept])),
            float(focal),
            float(focal * _relative_focal_error(model, values, own)),
            _coverage(camera, seen.measured[kept]),
        )
        cameras.append(figures)
        doubts += _doubts(model, values, own, figures, bundle.poses.points(seen.take(kept)))
    doubts += _rig_doubts(bundle)
    moves = jacobian.displacements(held_out, ~wrong)[0]
    space = np.linalg.norm(moves, axis=1)
    return Assessment(
        residuals,
        held_out * seen.error,
        wrong,
        cameras,
        space[np.isfinite(space)],
        _length_errors(bundle, moves),
        doubts,
    )


def root_mean_square(values: np.ndarray) -> float:
    """Return the root mean square, or NaN for no values."""
    return float(np.sqrt(np.mean(np.square(values)))) if len(values) else np.nan


def _length_errors(bundle: Bundle, moves: np.ndarray) -> np.ndarray:
    """Measure each wand's length between the places where its ends' rays meet, as a relative error."""
    ends = bundle.seen.take(np.unique(bundle.seen.marks(), return_index=True)[1])
    paired = np.bincount(ends.body)[ends.body] == 2
    true, found = (
        np.linalg.norm(points[paired][::2] - points[paired][1::2], axis=1)
        for points in (ends.local, bundle.poses.points(ends) + moves)
    )
    return (found / true - 1)[np.isfinite(found)]


def _relative_focal_error(model: CameraModel, values: np.ndarray, covariance: np.ndarray) -> float:
    """Propagate the covariance to the focal length, which goes as exp(magnification) / (field * index)."""
    slopes = mask_of(("magnification",)) - mask_of(("perspective",)) / model.field(values)
    slopes = slopes - mask_of(("window_index",)) / model.index(values)
    return float(np.sqrt(max(slopes @ covariance @ slopes, 1e-30)))


def _coverage(camera: Camera, pixels: np.ndarray) -> float:
    if camera.size is None or len(pixels) < 4:
        return np.nan
    return float(ConvexHull(pixels, qhull_options="QJ").volume / np.prod(camera.size))


def _rig_doubts(bundle: Bundle) -> Iterator[str]:
    points = bundle.poses.position
    arms = np.array([each.position for each in bundle.sensors()]) - np.median(points, axis=0)
    if len(arms) > 1 and np.abs(unit(arms) @ unit(arms).T).min() > np.cos(np.radians(LEAST_ANGLE)):
        yield (
            f"The cameras' views of the marks differ by under {LEAST_ANGLE:g} degrees, so depth is hardly "
            "determined. Check that no camera's points are a copy of another's."
        )
    if bundle.floating and np.linalg.norm(arms, axis=1).min() > FAR * np.ptp(points, axis=0).max():
        yield "Without perspective the scene and its mirror image look alike; check the results' handedness."


def _is_slanted_sheet(marks: np.ndarray) -> bool:
    """Tell whether the marks fill little of their own box's thickness."""
    extents, axes = principal_axes(marks)
    return bool(np.ptp(marks, axis=0) @ np.abs(axes[2]) > SHEET * extents[2])


def _doubts(
    model: CameraModel, values: np.ndarray, covariance: np.ndarray, figures: CameraFigures, marks: np.ndarray
) -> Iterator[str]:
    name, terms, camera = model.base.name, Terms(*values), model.sensor(values)
    if not figures.held_out_error < POOR * model.radius * np.sqrt(2):
        yield (
            f"{name} fits poorly, by {figures.held_out_error:.3g} px. Check the marks' names and units, and "
            "that nothing moved between the pictures; curved walls are not fitted."
        )
    if figures.left_out > MANY_WRONG * figures.marks:
        yield (
            f"{name}: {figures.left_out} of {figures.marks} marks do not fit, too many for slips. "
            "Check that none of the planes, rows or frames is misnamed."
        )
    if len(marks) < FEW_SIGHTINGS:
        yield f"{name} has only {len(marks)} marks, too few to show its distortion; add more."
    if len(marks) > 3 and is_flat(marks):
        yield (
            f"The marks of {name} lie in one plane, which does not determine its rays: positions off that "
            "plane may be far out. Add a second plane."
        )
    elif len(marks) > 3 and _is_slanted_sheet(marks):
        yield (
            f"The marks of {name} lie close to one slanted plane, so its rays are poorly determined "
            "away from it. Add marks off that plane, or use --refine-rig."
        )
    elif figures.focal_length_error > LOOSE_FOCAL * figures.focal_length:
        yield (
            f"The focal length and distance of {name} are determined only to "
            f"{figures.focal_length_error / figures.focal_length:.0%}, so trust it only near the marks; "
            "spread them further in depth."
        )
    if (centre := np.sqrt(np.diag(covariance)[mask_of(CENTRE)].max())) > LOOSE_CENTRE:
        yield (
            f"The principal point of {name} is determined only to {centre * model.radius:.0f} px, so "
            "trust it only near the marks; spread them further in depth."
        )
    if figures.coverage < SPARSE:
        yield (
            f"The marks cover {figures.coverage:.0%} of the picture of {name}; its distortion elsewhere is "
            "not determined."
        )
    if (lost := lost_share(camera)) > MOST_LOST:
        yield (
            f"The fitted lens of {name} gives no ray for the outer {lost:.0%} of the picture, whose "
            "sightings will be lost; add marks there."
        )
    if (odd := np.hypot(2 * terms.aspect, terms.skew)) > NOT_SQUARE:
        yield (
            f"The pixels of {name} come out {odd:.0%} from square. Unless it looks through a tilted lens or "
            "wall, check the marks' spacing and the planes' depths."
        )
    if camera.lens.matrix[1, 1] < 0:
        yield (
            f"{name} sees the marks mirrored. Unless it looks into a mirror, their axes are left-handed, "
            "and so will the results be."
        )
