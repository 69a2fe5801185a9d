"""Woods and Kaufman's adaptive filter: five half-plane models, and a decision among them at each place."""

from dataclasses import dataclass
from functools import cache, reduce

import numpy as np

from pathline.compiled import lean_kernel
from pathline.errors import PathlineError
from pathline.restoration import mixture, windows
from pathline.restoration.reduced_update import halfplane
from pathline.restoration.windows import Estimate
from pathline.threads import thread_map

FORMS = ("constant", "bank", "chain")
# Model 0 is isotropic. Models 1 to 4 are edges at these angles, anticlockwise from the horizontal.
ANGLES = (0, 45, 90, 135)
MODELS = 1 + len(ANGLES)
# One decision is made for each cell of pixels, from the window around it, whose side goes with the order.
CELL = 2
SIDES = {1: 4, 2: 6}
# The scans run in over this many mirrored pixels.
MARGIN = 6
# Models are tuned on this many windows, in so many rounds for each order. A model needs this many.
SAMPLE = {1: 2000, 2: 12_000}
ROUNDS = {1: 2, 2: 4}
FEWEST = 50
# The most principal directions that a tuned model keeps.
RANKS = {1: 9, 2: 20}
# A window with this much more variance than the noise holds an edge, for a start.
BUSY = 0.5
BAND_WINDOWS = 8192
ALONG = 12.0  # the first models' correlation length along an edge, in pixels
ACROSS = 1.5  # and across it
CALM = 0.2  # the isotropic model's first variance
# What no direction of a model accounts for: white texture, as a share of the noise.
TEXTURE = 0.03


@dataclass(frozen=True)
class ReducedUpdate:
    """The reduced-update filter's settings, to be given to `denoise` as its method.

    Parameters
    ----------
    form : {"chain", "bank", "constant"}
        Five models with a learned Markov chain over the choices; five chosen by likelihood alone; or one.
    order : {1, 2}
        The reach of the half-plane model, in pixels.
    scans : {4, 2, 1}
        How many directions of scan are averaged.

    Examples
    --------
    >>> from pathline import denoise
    >>> noisy = np.random.default_rng(0).normal(100, 5, (64, 64))
    >>> bool(denoise(noisy, method=ReducedUpdate(order=2)).std() < 2)
    True
    """

    form: str = "chain"
    order: int = 1
    scans: int = 4

    def __post_init__(self) -> None:
        for name, allowed in (("form", FORMS), ("order", (1, 2)), ("scans", (1, 2, 4))):
            if getattr(self, name) not in allowed:
                choices = ", ".join(map(str, allowed))
                raise PathlineError(f"The {name} cannot be {getattr(self, name)!r}; choose from {choices}.")


def restore(picture: np.ndarray, known: np.ndarray, settings: ReducedUpdate) -> tuple[Estimate, np.ndarray]:
    """Estimate a picture whose noise is 1; also the model chosen at each pixel."""
    order, (height, width) = settings.order, picture.shape
    padded = np.pad(picture, [(MARGIN, MARGIN + length % CELL) for length in picture.shape], mode="symmetric")
    modes = identify(picture, known, settings)
    mirrors = (1, -1) if settings.scans == 4 else (1,)
    models = _decided(_costs(padded, modes, SIDES[order]), modes.shares, settings.form)
    banks = {mirror: _bank(modes, mirror, order) for mirror in mirrors}
    inside = np.s_[MARGIN : MARGIN + height, MARGIN : MARGIN + width]

    def scanned(mirror: int) -> np.ndarray:
        flip = np.s_[:, ::mirror]
        down, up = halfplane.scan(padded[flip], models[flip], banks[mirror], order, order)
        return (down if settings.scans == 1 else np.add(down, up, out=down))[flip][inside]

    mean, chosen = reduce(np.add, thread_map(scanned, mirrors)) / np.float32(settings.scans), models[inside]
    return Estimate(mean, banks[1].variances.take(chosen)), chosen


def _decided(costs: np.ndarray, shares: np.ndarray, form: str) -> np.ndarray:
    """Return the model of each pixel."""
    cells = follow_chain(costs, np.tile(shares, (len(costs) ** 4, 1)))
    if form == "chain":
        cells = follow_chain(costs, learn_chain(cells, shares))
    return cells.repeat(CELL, axis=1).repeat(CELL, axis=0)


def identify(picture: np.ndarray, known: np.ndarray, settings: ReducedUpdate) -> mixture.Modes:
    """Learn the models' covariances with the noise taken out, tuned by deciding and measuring in turn."""
    side = SIDES[settings.order]
    if min(picture.shape) < side:
        picture, known = windows.mirrored(picture, side // 2), windows.mirrored(known, side // 2)
    at = windows.mostly_whole(windows.scattered(picture.shape, SAMPLE[settings.order], side), known, side)
    sample, noise = windows.cut(picture, at, side), np.ones(len(at), np.float32)
    mixture.centre(sample)
    if settings.form == "constant":
        return mixture.fit(sample, noise, np.zeros(len(sample), np.int64), side * side, 1)
    excess = np.einsum("ni,ni->n", sample, sample) / (side * side) - 1
    contrast = float(excess[excess > BUSY].mean()) if excess.max() > BUSY else BUSY
    parts = [
        (vectors, values * (contrast if k else CALM)) for k, (vectors, values) in enumerate(_ideal(side))
    ]
    counts: np.ndarray = np.ones(MODELS)
    for _ in range(ROUNDS[settings.order]):
        labels = mixture.most_probable(mixture.assemble(parts, counts), sample, noise)
        counts = np.bincount(labels, minlength=MODELS) + 1.0
        for model in np.flatnonzero(counts > FEWEST):
            own = sample[labels == model]
            moments = own.T @ own / len(own)
            moments = moments if model else _isotropic(moments, side)
            parts[model] = mixture.principal_components(moments, len(own), 1.0, RANKS[settings.order])
    return mixture.assemble(parts, counts)


def _isotropic(moments: np.ndarray, side: int) -> np.ndarray:
    """Average window moments over turns and mirrorings, so that chance leaves no grain in flat parts."""
    moments = moments.reshape(side, side, side, side)
    moments = moments + moments[::-1, :, ::-1]
    moments = moments + moments[:, ::-1, :, ::-1]
    return (moments + moments.transpose(1, 0, 3, 2)).reshape(side * side, -1) / 8


@cache
def _ideal(side: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return directions and variances of the five models before any tuning, each with a variance of 1."""
    down, across = (axis[:, None] - axis for axis in np.divmod(np.arange(side * side), side))
    distances = [np.hypot(down, across) / ALONG]
    for angle in np.radians(ANGLES):
        along, normal = (
            across * np.cos(angle) - down * np.sin(angle),
            across * np.sin(angle) + down * np.cos(angle),
        )
        distances.append(np.hypot(along / ALONG, normal / ACROSS))
    centring = np.eye(side * side) - 1 / side**2
    spectra = [np.linalg.eigh(centring @ np.exp(-distance) @ centring) for distance in distances]
    return [(vectors.T[1:], values[1:] / values.mean()) for values, vectors in spectra]


def _bank(modes: mixture.Modes, mirror: int, order: int) -> halfplane.Bank:
    """Build the filters for a picture as it is (`mirror` 1), or with left and right exchanged (-1)."""
    pixels = np.arange(SIDES[order] ** 2).reshape(SIDES[order], -1)[:, ::mirror].ravel()
    covariances = [modes.covariance(model)[pixels[:, None], pixels] for model in range(len(modes.shares))]
    return halfplane.design([C + TEXTURE * np.eye(len(C)) for C in covariances], order)


def _costs(padded: np.ndarray, modes: mixture.Modes, side: int) -> np.ndarray:
    """Return minus the log-likelihood (model, cell row, cell column) of the window around each cell."""
    rows, columns = (np.arange(0, length, CELL) for length in padded.shape)
    if len(modes.shares) == 1:
        return np.zeros((1, len(rows), len(columns)), np.float32)
    wider = windows.mirrored(padded, (side - CELL) // 2)

    def band(some: np.ndarray) -> np.ndarray:
        seen = windows.cut(wider, windows.corners(some, columns, wider.shape[1]), side)
        mixture.centre(seen)
        return mixture.negative_log_likelihoods(modes, seen, np.ones(len(seen), np.float32))

    bands = np.array_split(rows, min(len(rows) * len(columns) // BAND_WINDOWS + 1, len(rows)))
    return np.hstack(list(thread_map(band, bands))).reshape(-1, len(rows), len(columns))


def learn_chain(chosen: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Count the decisions into a table of P(model | the models west, north-west, north and north-east)."""
    labels, count = chosen.astype(np.int16), len(shares)
    index = labels[1:, :-2]
    for neighbour in (labels[:-1, :-2], labels[:-1, 1:-1], labels[:-1, 2:], labels[1:, 1:-1]):
        index = index * count + neighbour
    counts = np.bincount(index.ravel(), minlength=count**5).reshape(-1, count) + count * shares
    return counts / counts.sum(axis=1, keepdims=True)


def follow_chain(costs: np.ndarray, transitions: np.ndarray) -> np.ndarray:
    """Choose each cell's likeliest model, given the decisions already made around it (decision-directed)."""
    chosen = np.zeros((costs.shape[1] + 1, costs.shape[2] + 2), np.uint8)
    _follow(np.ascontiguousarray(costs), -np.log(transitions).astype(np.float32), chosen)
    return chosen[1:, 1:-1]


@lean_kernel
def _follow(costs: np.ndarray, transition_costs: np.ndarray, chosen: np.ndarray) -> None:
    count, rows, columns = costs.shape
    for row in range(rows):
        for column in range(columns):
            state = np.int64(chosen[row + 1, column])
            for above in range(3):
                state = state * count + chosen[row, column + above]
            best, least = 0, np.inf
            for model in range(count):
                cost = costs[model, row, column] + transition_costs[state, model]
                if cost < least:
                    best, least = model, cost
            chosen[row + 1, column + 1] = best
