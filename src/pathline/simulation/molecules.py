"""Simulates the tracks that a camera gives of diffusing molecules, with every true value known."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import linalg

INSTANTS = 10  # in a frame, at which the molecules move, switch and are exposed
FIELD = 200.0
COLUMN = 4.0  # the height of the space that molecules move in, in depths of focus


def molecules(
    rng: np.random.Generator,
    coefficients: Sequence[float],
    count: int = 1000,
    life: float = 10.0,
    *,
    rates: float | np.ndarray = 0.0,
    noise: float = 0.2,
    exposure: float = 1.0,
    missed: float = 0.0,
    depth: float | None = None,
) -> pd.DataFrame:
    """Track molecules that switch between these coefficients, and bleach after a mean `life` in frames.

    `rates` is a matrix (from, to), or the rate at which every state is left; molecules switch at any instant.
    A share of the positions is `missed`. Molecules are seen only within the `depth` of focus, and start a new
    track when they return to it. `state` is the one in the middle of the frame.
    """
    kinds, lives = len(coefficients), rng.geometric(1 / life, count)
    leaving = np.broadcast_to(rates if np.ndim(rates) else rates / max(kinds - 1, 1), (kinds, kinds)) * (
        1 - np.eye(kinds)
    )
    generator = leaving - np.diag(leaving.sum(axis=1))
    onward = linalg.expm(generator / INSTANTS).cumsum(axis=1)[:, :-1]
    shares = linalg.expm(generator * 1e4).mean(axis=0)
    state, height = rng.choice(kinds, count, p=shares / shares.sum()), COLUMN * (depth or 1.0)
    at, strides = (
        rng.uniform(0, [FIELD, FIELD, height], (count, 3)),
        np.sqrt(2 * np.array(coefficients) / INSTANTS),
    )
    parts, alive, exposed = [], np.arange(count), round(exposure * INSTANTS)
    for frame in range(lives.max()):
        kept = lives[alive] > frame
        alive, at, state, path, history = alive[kept], at[kept], state[kept], [at[kept]], []
        for _ in range(INSTANTS):
            history.append(state := np.sum(rng.random((len(alive), 1)) > onward[state], axis=1))
            path.append(at := at + strides[state, None] * rng.normal(size=at.shape))
        mean = (
            (np.mean(path[:exposed], axis=0) + np.mean(path[1 : exposed + 1], axis=0)) / 2
            if exposed
            else path[0]
        )
        parts.append(np.c_[alive, np.full(len(alive), frame), history[INSTANTS // 2], mean])
    table = pd.DataFrame(np.concatenate(parts), columns=["molecule", "frame", "state", "x", "y", "z"])
    table = table[table.pop("z") % height < (depth or height)].sort_values(["molecule", "frame"])
    table["particle"] = np.cumsum(table.groupby("molecule")["frame"].diff() != 1) - 1
    table["frame"] += rng.integers(0, 1000, count)[table.pop("molecule").astype(int)]
    table[["x", "y"]] += rng.normal(0, noise, (len(table), 2))
    return table[rng.random(len(table)) >= missed].astype({"frame": int, "state": int}).reset_index(drop=True)


def fractional(
    rng: np.random.Generator,
    exponent: float,
    count: int,
    frames: int,
    noise: float = 0.2,
    blurred: bool = True,
) -> pd.DataFrame:
    """Track fractional Brownian motion whose msd along one axis is lag to the `exponent`."""
    lags = np.arange(frames * INSTANTS)
    covariance = np.diff((np.abs(np.arange(-1, len(lags) + 1)) / INSTANTS) ** exponent, 2) / 2
    spectrum = np.fft.rfft(np.append(covariance, covariance[-2:0:-1])).real.clip(0)  # circulant embedding
    white = np.fft.rfft(rng.normal(size=(count, 2, 2 * len(lags) - 2)))
    fine = (
        np.fft.irfft(white * np.sqrt(spectrum))[..., : len(lags)].cumsum(axis=2).reshape(count, 2, frames, -1)
    )
    at = (fine.mean(axis=3) if blurred else fine[..., 0]) + rng.normal(0, noise, (count, 2, frames))
    table = pd.DataFrame(at.transpose(0, 2, 1).reshape(-1, 2), columns=["x", "y"])
    return table.assign(frame=np.tile(np.arange(frames), count), particle=np.repeat(np.arange(count), frames))
