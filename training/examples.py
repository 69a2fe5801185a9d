"""Simulated scenes as pairs of the network's input and the maps that it should give."""

from dataclasses import replace

import numpy as np
from numba import njit

from pathline.detection.network.inputs import inputs_of, planes_of, scenery_of
from pathline.detection.network.runtime import USUAL_SIZE, WAY_UNIT
from training.scenes import Truth, scene, size_of
from training.scenes.chance import Rng, sometimes, spread
from training.scenes.families import any_kind

SIDE = 160
STEP = 1 / 20  # of an input, which is stored in 8 bits
FRAMES_KEPT = 3
# Objects of these sizes are to be found. Those of the other two ranges are to be outlined and measured, but
# have no centre: that tells a reader which way to change the scale.
IN_RANGE, TOO_LARGE, TOO_SMALL = (4.5, 23.0), (33.0, 90.0), (1.8, 2.6)
LEAST_SIZE = {"spots": 2.6, "membranes": 8.0, "flat cells": 9.0, "yeast": 7.0, "rods": 5.5, "beads": 5.5}
# A target has the network's six maps, and then the weights of the centre and of the way to it.
CENTRE_WEIGHT, WAY_WEIGHT = 6, 7


@njit(cache=True)
def _draw_centres(target: np.ndarray, truth: Truth) -> None:
    side = target.shape[1]
    for k in range(len(truth.mark)):
        across = max(0.19 * truth.width[k], 1.15)
        along, back = across + 0.07 * (truth.length[k] - truth.width[k]), np.exp(-1j * truth.heading[k])
        x, y, reach = truth.mark[k].real / 2, truth.mark[k].imag / 2, 1.7 * along + 1
        for row in range(max(int(y - reach), 0), min(int(y + reach) + 1, side)):
            for column in range(max(int(x - reach), 0), min(int(x + reach) + 1, side)):
                own = (complex(2 * column + 0.5, 2 * row + 0.5) - truth.mark[k]) * back
                height = np.exp(-0.5 * ((own.real / along) ** 2 + (own.imag / across) ** 2))
                if truth.plain[k]:
                    target[0, row, column] = max(target[0, row, column], height)
                elif height > 0.03:
                    target[CENTRE_WEIGHT, row, column] = 0


def target_of(truth: Truth, in_range: bool, spots: bool) -> np.ndarray:
    """Give the maps for one frame, with their weights."""
    quarters = [truth.labels[row::2, column::2] for row in (0, 1) for column in (0, 1)]
    target, owner = np.zeros((8, *quarters[0].shape), np.float32), np.maximum.reduce(quarters) - 1
    target[1], target[CENTRE_WEIGHT] = np.mean([quarter > 0 for quarter in quarters], axis=0), 1
    y, x = np.nonzero(owner >= 0)
    owner, size = owner[y, x], size_of(truth.width, truth.length)
    target[4, y, x], target[5] = np.log(size / USUAL_SIZE)[owner], spots
    if in_range:
        _draw_centres(target, truth)
        way = (truth.mark[owner] - (2 * x + 0.5) - 1j * (2 * y + 0.5)) / WAY_UNIT
        target[2, y, x], target[3, y, x] = way.real, way.imag
        target[WAY_WEIGHT, y, x] = (
            truth.plain[owner]
            * np.mean([q[y, x] == owner + 1 for q in quarters], axis=0)
            * USUAL_SIZE
            / size[owner]
        )
        target[CENTRE_WEIGHT, y, x] *= truth.plain[owner]
        target[CENTRE_WEIGHT][target[0] > 0.1] = 1
    return target


def examples(rng: Rng) -> list[tuple[np.ndarray, np.ndarray]]:
    """Film one scene, and give a few of its frames."""
    kind, chance = any_kind(rng), rng.random()
    spots = kind.radial == "spot"
    if in_range := chance < 0.88 or (spots and chance < 0.96):
        size = spread(rng, LEAST_SIZE.get(kind.family, IN_RANGE[0]), 16 if spots else IN_RANGE[1])
        size = max(size, 2.8 * kind.aspect ** (1 / 3)) if not spots else size
        size = min(size, 80 / kind.aspect ** (2 / 3))
    else:
        size = spread(rng, *(TOO_LARGE if chance < 0.985 else TOO_SMALL))
        in_range = spots and size < IN_RANGE[0]  # the smallest spots are found where they are
    if in_range:  # a crop is small, and one with nothing in it teaches little
        kind = replace(
            kind, fill=max(kind.fill, rng.uniform(1, 9) * size**2 * kind.aspect ** (1 / 3) / SIDE**2)
        )
    filmed = scene(
        rng, kind, (SIDE, SIDE), size, np.ones(rng.choice([3, 5, 5, 7])), sometimes(rng, 0.2, 0, 0.4)
    )
    frames = [planes_of(frame) for frame in filmed.frames]
    scenery, made = scenery_of(frames, moving=rng.random() > 0.07), []
    for k in rng.permutation(len(frames))[: FRAMES_KEPT if in_range else 2]:
        # A whole frame may hold brighter things than this part of it does.
        gains = np.exp(
            rng.normal(0, 0.3) + rng.normal(0, 0.25, 2) + sometimes(rng, 0.25, 0, 2.8 if spots else 1.5)
        )
        given = inputs_of(
            frames[k],
            scenery._replace(contrast=scenery.contrast * gains[0], change=scenery.change * gains[1]),
        )
        target = target_of(filmed.truths[k], bool(in_range), spots)
        stored = np.clip(np.rint(given / STEP), -127, 127).astype(np.int8)
        made.append((stored.transpose(1, 2, 0).copy(), target.astype(np.float16).transpose(1, 2, 0).copy()))
    return made
