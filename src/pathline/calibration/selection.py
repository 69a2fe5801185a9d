"""Which lens, which distortion and whether a window: chosen by cross-validation."""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from pathline.calibration.bundle import (
    LEAST_NOISE,
    OUTLIER,
    Bundle,
    Jacobian,
    adjust,
    lengths,
    linearise,
    student_loss,
    term_derivatives,
)
from pathline.calibration.observations import observed
from pathline.calibration.parameters import (
    AFFINITY,
    CENTRE,
    PINHOLE,
    POSE,
    PRISM,
    RADIAL,
    TANGENTIAL,
    WINDOW,
    CameraModel,
    mask_of,
)
from pathline.sensors.camera import Camera
from pathline.sensors.rays import unit

LENSES = ("perspective", "fisheye", "telecentric")
FOLDS = 10
HALVINGS = 4
OWN_NOISE = 100  # rows
# A variance so many times that at the marks amplifies their shared errors too, and counts so many times.
AMPLIFIED = 4
TRIAL_STEPS = 20
MOST_TERMS = 0.7  # for each equation that the bodies leave over
MOST_ROWS = 800  # of each camera, on which the optics are chosen
GRID = 20  # rays each way, on which a lens is checked
MOST_LOST = 0.01  # the share of them that a distortion may lose
WORTH_WHOLE = 1.5  # times the noise: the price that is paid for rays to the corners
WIDE = 0.4  # the half-diagonal's slope below which a fisheye differs from a pinhole only by k1
NARROW = 0.02  # the half-diagonal's slope above which a lens is plainly not telecentric
STEEPEST_WINDOW = np.cos(np.radians(45))  # rays in water cannot leave a window at over 48.6 degrees
CENTRED = (*PINHOLE, *CENTRE)


class Optics(NamedTuple):
    """A family of cameras: a kind of lens, and the terms that are fitted."""

    lens: str
    terms: tuple[str, ...]
    alike: bool = False

    @property
    def wet(self) -> bool:
        """Tell whether the camera looks through a window."""
        return WINDOW[0] in self.terms

    def __str__(self) -> str:
        groups = {"principal point": CENTRE, "tangential": TANGENTIAL, "thin prism": PRISM, "window": WINDOW}
        words = {term: word for word, terms in groups.items() for term in terms}
        extra = dict.fromkeys(words.get(term, term) for term in self.terms if term not in PINHOLE)
        name = f"{self.lens} with {', '.join(extra)}" if extra else self.lens
        return f"{name}, like the other lenses" if self.alike else name


PLAIN = Optics("perspective", (*PINHOLE, "k1"))
PLAIN_FISHEYE = Optics("fisheye", (*PINHOLE, "k1"))
DRY = Optics("perspective", (*CENTRED, "k1"))
WET = Optics("perspective", (*CENTRED, "k1", *WINDOW))
# Each starts from the best before it.
CANDIDATES = (
    Optics("perspective", PINHOLE),
    PLAIN,
    PLAIN_FISHEYE,
    Optics("perspective", (*PINHOLE, "k1"), alike=True),
    Optics("perspective", CENTRED),
    DRY,
    Optics("perspective", (*CENTRED, "k1", "k2"), alike=True),
    Optics("perspective", (*CENTRED, "k1", "k2", "k3"), alike=True),
    Optics("fisheye", (*CENTRED, "k1", "k2"), alike=True),
    Optics("perspective", (*CENTRED, "k1", "k2")),
    Optics("fisheye", (*CENTRED, "k1", "k2")),
    Optics("fisheye", (*CENTRED, "aspect", *RADIAL)),
    Optics("perspective", (*CENTRED, *AFFINITY, "k1")),
    Optics("perspective", (*CENTRED, "aspect", "k1", "k2", "k3")),
    Optics("perspective", (*CENTRED, "aspect", "k1", "k2", *TANGENTIAL)),
    Optics("perspective", (*CENTRED, *AFFINITY, "k1", "k2", "k3", *TANGENTIAL, *PRISM)),
    Optics("telecentric", POSE),
    Optics("telecentric", (*POSE, *AFFINITY)),
    Optics("telecentric", (*POSE, *CENTRE, *AFFINITY, "k1")),
    WET,
    Optics("perspective", (*PINHOLE, *WINDOW)),
    Optics("perspective", (*CENTRED, "k1", "k2", *TANGENTIAL, *WINDOW)),
    Optics("perspective", (*CENTRED, *AFFINITY, "k1", "k2", *TANGENTIAL, *PRISM, *WINDOW)),
)


class ValidatedBundle(NamedTuple):
    """A fitted bundle, and the length of each row's residual when its body is held out."""

    bundle: Bundle
    held_out: np.ndarray
    noise: float
    freedom: float  # the effective number of terms: the trace of the hat matrix


def cameras_of(bundle: Bundle) -> list[CameraModel]:
    """Return the bundle's models, which in a calibration are all of cameras."""
    return [model for model in bundle.models if isinstance(model, CameraModel)]


def optics_of(model: CameraModel) -> Optics:
    """Return the family that a model belongs to."""
    lens = "telecentric" if model.telecentric else "fisheye" if model.base.lens.fisheye else "perspective"
    return Optics(lens, model.free, model.alike)


def random_folds(bundle: Bundle) -> np.ndarray:
    """Return a fold for each body, by which interpolation among the marks is judged."""
    return np.random.default_rng(0).permutation(len(bundle.poses.position)) % FOLDS


def block_folds(points: np.ndarray) -> np.ndarray:
    """Return a fold for each point, by halving them along their widest axis again and again.

    Neighbouring marks share their errors, so only a whole block held out shows a fit to those errors.
    """
    fold = np.zeros(len(points), int)
    for _ in range(HALVINGS):
        fold *= 2
        for rows in [np.flatnonzero(fold == number) for number in np.unique(fold)]:
            along = points[rows, points[rows].std(axis=0).argmax()]
            fold[rows[np.argsort(along, kind="stable")[len(rows) // 2 :]]] += 1
    return fold


def held_out_residuals(jacobian: Jacobian, folds: np.ndarray) -> np.ndarray:
    """Compute each row's residual under cameras that were fitted without its fold of the bodies.

    One Gauss-Newton step from the whole fit stands for each fold's fit, which is exact to first order.
    """
    seen, whole = jacobian.bundle.seen, jacobian.reduced()
    fold = folds[seen.body]
    residuals = jacobian.bundle.residuals()
    for number in np.unique(fold):
        step = jacobian.solve(jacobian.reduced(keep=fold != number)) - jacobian.solve(whole)
        rows = (fold == number) & np.isfinite(residuals[:, 0])
        residuals[rows] = jacobian.after(whole, step)[rows]
    return residuals


def select(bundle: Bundle, lens: str = "auto", region: np.ndarray | None = None) -> Bundle:
    """Choose for each camera the simplest optics that predict as well as the best, and adjust the bundle.

    For one camera of known marks, `region` holds points that it must predict too. The variance of their
    pictures, beyond that of the marks' own, counts against a family. That rules out terms that the marks
    fit but do not determine.
    """
    order = np.random.default_rng(0).permutation(len(bundle.poses.position))
    rows = order[bundle.seen.body] < len(order) * MOST_ROWS / np.bincount(bundle.seen.sensor).min()
    chosen = _selected(bundle.among(rows), lens, region)
    if not rows.all():
        chosen = adjust(replace(bundle, models=chosen.models, values=chosen.values))
    return adjust(_weighted(chosen) if chosen.floating else chosen, OUTLIER)


def _weighted(bundle: Bundle) -> Bundle:
    """Give each camera its own noise as its `error`, if they all have enough marks to show it."""
    seen, misses = bundle.seen, lengths(bundle.residuals())
    if np.bincount(seen.sensor).min() < OWN_NOISE:
        return bundle
    own = np.array([np.median(misses[seen.sensor == number]) for number in range(len(bundle.models))])
    ratio = (own + LEAST_NOISE) / (np.median(misses) + LEAST_NOISE)
    return replace(bundle, seen=seen._replace(error=seen.error * ratio[seen.sensor, None]))


def _selected(bundle: Bundle, lens: str, region: np.ndarray | None) -> Bundle:
    tried: dict[Optics, ValidatedBundle] = {}
    folds = block_folds(bundle.poses.position)
    for optics in CANDIDATES:
        wet = [trial for each, trial in tried.items() if each.wet and optics.wet]
        start = _best(wet or [*tried.values()]).bundle if tried else bundle
        if (not tried and optics.lens == lens) or _promising(optics, start, tried, lens):
            tried[optics] = _best([_trial(each, folds, region) for each in _starts(start, optics)])
    trials = _whole_pictures([*tried.values()])
    chosen = [_simplest(trials, bundle.seen.sensor == number) for number in range(len(bundle.models))]
    result = _simplest(trials)
    if any(trial is not result for trial in chosen):
        models = tuple(cameras_of(trial.bundle)[number] for number, trial in enumerate(chosen))
        if sum(model.alike for model in models) == 1:
            models = tuple(replace(model, alike=False) for model in models)
        values = np.array([trial.bundle.values[number] for number, trial in enumerate(chosen)])
        mixed = _trial(replace(result.bundle, models=models, values=values), folds)
        result = result if _as_good([result, mixed], errors=3)[0] else mixed
    return result.bundle


def lost_share(camera: Camera) -> float:
    """Return the share of the picture that has no ray, because the distortion folds back before it."""
    return float(camera.lens.folded(camera.grid(GRID)).mean()) if camera.size else 0.0


def _whole_pictures(trials: list[ValidatedBundle]) -> list[ValidatedBundle]:
    """Return the trials that have rays for all their pixels, unless those fit much worse."""
    whole = [
        trial
        for trial in trials
        if all(lost_share(each) <= MOST_LOST for each in trial.bundle.sensors() if isinstance(each, Camera))
    ]
    return whole if whole and _best(whole).noise < WORTH_WHOLE * _best(trials).noise else trials


def _promising(optics: Optics, bundle: Bundle, tried: dict[Optics, ValidatedBundle], lens: str) -> bool:
    """Tell whether a family is worth a trial.

    Richer fisheyes and windows are, if the plainest did any good.
    """

    def beats(one: Optics, other: Optics) -> bool:
        return optics == one or (one in tried and bool(_as_good([tried[one], tried[other]])[0]))

    fields = [model.field(values) for model, values in zip(cameras_of(bundle), bundle.values, strict=True)]
    terms, spare = len(optics.terms) * len(fields), 2 * len(bundle.seen.row) - bundle.unknowns
    if lens not in ("auto", optics.lens) or (optics.alike and len(fields) == 1):
        return False
    if tried and terms > MOST_TERMS * spare:
        return False
    if optics.lens == "fisheye":
        return lens != "auto" or (max(fields) > WIDE and beats(PLAIN_FISHEYE, PLAIN))
    if optics.lens == "telecentric":
        return min(fields) < NARROW
    if optics.wet and "k2" in optics.terms:
        return any(each.wet for each in compress(tried, _as_good([*tried.values()])))
    if optics.wet:
        return max(fields) > NARROW and beats(WET, DRY)
    return max(fields) > NARROW or "k2" not in optics.terms


def _starts(bundle: Bundle, optics: Optics) -> list[Bundle]:
    """Start the bundle in another family. A new window starts square to the camera, and as most stand."""
    models, values = [], bundle.values * mask_of(optics.terms)
    for number, model in enumerate(cameras_of(bundle)):
        fisheye = optics.lens == "fisheye"
        if fisheye != model.base.lens.fisheye:
            values[number, mask_of(RADIAL)] = 0
        base = replace(model.base, lens=replace(model.base.lens, fisheye=fisheye))
        window = model.window if optics.wet else None
        telecentric = optics.lens == "telecentric"
        model = replace(model, base=base, free=optics.terms, telecentric=telecentric, window=window)
        models.append(replace(model, alike=optics.alike))
    start = replace(bundle, models=tuple(models), values=values)
    if not optics.wet or all(model.window is not None for model in models):
        return [start]
    sights = np.array([unit(m.pivot - m.sensor(v).position) for m, v in zip(models, values, strict=True)])
    if bundle.floating:  # one window for the cameras on each side
        usual = unit((sights @ sights.T > 0) @ sights)
    else:  # square to an axis of the marks
        usual = np.sign(sights) * np.eye(3)[np.abs(sights).argmax(axis=1)]
    usual = np.where((usual * sights).sum(axis=1, keepdims=True) > STEEPEST_WINDOW, usual, sights)
    return [
        replace(start, models=tuple(replace(m, window=n) for m, n in zip(models, normals, strict=True)))
        for normals in (sights, usual)
    ]


def _trial(start: Bundle, folds: np.ndarray, region: np.ndarray | None = None) -> ValidatedBundle:
    bundle = adjust(start, steps=TRIAL_STEPS)
    jacobian = linearise(bundle)
    covariance, misses = jacobian.covariance(), lengths(held_out_residuals(jacobian, folds))
    if region is not None:
        first = np.zeros(len(region), int)
        probes = observed(first, first, region, np.zeros((len(region), 2)))
        slopes = term_derivatives(bundle.models[0], bundle.values[0], region, probes)
        far, near = ((j @ covariance * j).sum() / max(len(j), 1) for j in (slopes, jacobian.terms[0]))
        misses = np.sqrt(misses**2 + max(far - near, 0) * (AMPLIFIED if far > AMPLIFIED * near else 1))
    freedom = float(np.trace(covariance @ jacobian.reduced().normal))
    return ValidatedBundle(bundle, misses, bundle.noise(bundle.residuals()), freedom)


def _losses(trials: list[ValidatedBundle]) -> np.ndarray:
    noise = min(trial.noise for trial in trials)
    return np.array([student_loss(trial.held_out / noise) for trial in trials])


def _best(trials: list[ValidatedBundle]) -> ValidatedBundle:
    return trials[_losses(trials).sum(axis=1).argmin()]


def _as_good(
    trials: list[ValidatedBundle], rows: np.ndarray | slice = slice(None), errors: float = 1
) -> np.ndarray:
    """Tell which trials are within so many standard errors of the best, by each body's difference from it."""
    losses, body = (
        _losses(trials)[:, rows],
        np.unique(trials[0].bundle.seen.body[rows], return_inverse=True)[1],
    )
    excess = np.array([np.bincount(body, loss) for loss in losses - losses[losses.sum(axis=1).argmin()]])
    return excess.mean(axis=1) <= errors * excess.std(axis=1) / np.sqrt(excess.shape[1])


def _simplest(trials: list[ValidatedBundle], rows: np.ndarray | slice = slice(None)) -> ValidatedBundle:
    """Choose by the one-standard-error rule, at half its width, as held-out blocks favour simple families."""
    return min(compress(trials, _as_good(trials, rows, errors=0.5)), key=lambda trial: trial.freedom)
