"""The pixels around a few spots, copied out with their weights, and the room that their fit needs."""

from typing import NamedTuple

import numpy as np

from pathline import lanes
from pathline.compiled import inner, lean_inner
from pathline.detection.spots.model import (
    FIT_REACH,
    SPOT,
    FitImage,
    SpotPrior,
    fill_profiles,
    longest_box,
    set_box,
)

MOST_TOGETHER = 5  # spots in one fit; the others are held still
DARKEST = 0.3  # the least share of the background's variance that is left inside a dark spot


class Window(NamedTuple):
    """Room for one fit. Pixels are multiplied by the root of their weight.

    They are flattened in strips as wide as the lanes, by z and y within a strip. The padding has no weight.
    """

    box: np.ndarray
    paint_box: np.ndarray
    profiles: np.ndarray
    target: np.ndarray
    root_weight: np.ndarray
    shot: np.ndarray  # the whole variance over the background's
    saturated: (
        np.ndarray
    )  # the first entry counts the pixels listed after it; it is alone if the frame has none
    rows: np.ndarray  # the model's derivative by each unknown, and after them the residual
    normal: np.ndarray  # products of those rows: at the point tried, and at the best point
    factor: np.ndarray
    step: np.ndarray
    tried: np.ndarray


def make_window(prior: SpotPrior, image: FitImage) -> Window:
    """Make room enough for the widest spot."""
    longest = longest_box(prior)
    depth, height, width = (min(length, longest) for length in image.signal.shape)
    pixels, unknowns = depth * height * lanes.padded(width), 2 + MOST_TOGETHER * (2 + prior.dimensions)
    room = lanes.empty(3 + unknowns, pixels)
    return Window(
        np.zeros((3, 2), np.int64),
        np.zeros((3, 2), np.int64),
        lanes.empty(3, 3, lanes.padded(longest)),
        room[0],
        room[1],
        room[2],
        np.empty(1 + pixels * bool(image.saturated.any()), np.int64),
        room[3:],
        np.empty((2, unknowns, unknowns)),
        np.empty((unknowns, unknowns)),
        np.zeros(unknowns),
        np.empty(MOST_TOGETHER, SPOT),
    )


@lean_inner
def axis_profiles(window: Window) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return window.profiles[0], window.profiles[1], window.profiles[2]


@lean_inner
def pixel_count(window: Window) -> int:
    return window.box[0, 1] * window.box[1, 1] * window.box[2, 1]


@lean_inner
def padded_count(window: Window) -> int:
    strips = (window.box[0, 1] + lanes.COUNT - 1) // lanes.COUNT
    return strips * lanes.COUNT * window.box[1, 1] * window.box[2, 1]


@inner
def load(image: FitImage, prior: SpotPrior, spots: np.ndarray, window: Window) -> None:
    """Copy the pixels around the spots, which have been put back into the residual, with their weights.

    Shot noise follows the model, since weights from the data would bias the fit.
    """
    box, model, (across, down, deep) = window.box, window.root_weight, axis_profiles(window)
    set_box(image, prior, spots, FIT_REACH, box)
    for k in range(len(spots)):
        fill_profiles(prior, spots[k], box, window.profiles)
        p = 0
        for x in range(0, box[0, 1], lanes.COUNT):
            light = spots[k]["flux"] * lanes.load(across, (0, x))
            for z in range(box[2, 1]):
                for y in range(box[1, 1]):
                    others = lanes.load(model, p) if k else lanes.full(0)
                    lanes.store(model, p, others + deep[0, z] * down[0, y] * light)
                    p += lanes.COUNT
    p = window.saturated[0] = 0
    for x in range(0, box[0, 1], lanes.COUNT):
        inside = lanes.numbers() < box[0, 1] - x
        for z in range(box[2, 0], box[2, 0] + box[2, 1]):
            for y in range(box[1, 0], box[1, 0] + box[1, 1]):
                at = z, y, box[0, 0] + x
                target, base = lanes.load_within(image.residual, at), lanes.load_within(image.variance, at)
                level, base = (
                    lanes.load(model, p) + lanes.load_within(image.signal, at) - target,
                    base + (1 - inside),
                )
                variance = lanes.maximum(base + prior.gain * level, DARKEST * base)
                weight = inside / lanes.sqrt(variance)
                lanes.store(window.root_weight, p, weight)
                lanes.store(window.shot, p, variance / base)
                lanes.store(window.target, p, target * weight)
                for lane in range(min(box[0, 1] - x, lanes.COUNT) if len(window.saturated) > 1 else 0):
                    if image.saturated[z, y, box[0, 0] + x + lane]:
                        window.saturated[0] += 1
                        window.saturated[window.saturated[0]] = p + lane
                p += lanes.COUNT
