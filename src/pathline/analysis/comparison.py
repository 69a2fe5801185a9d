"""Sums up each movie of an experiment in a few figures, and finds the movies that are unlike the others."""

import numpy as np
import pandas as pd

from pathline.assignment.chains import links_of
from pathline.kalman.robust import MAD_TO_SIGMA
from pathline.tables import axes_of

COMPARED = ("objects a frame", "track length", "step", "size", "brightness")
DOUBTFUL = 0.9  # a link with less confidence is doubtful
FEWEST_MOVIES = 3  # among which one can be odd
ODD_FACTOR = 1.5  # the least factor between an odd figure and the others' median
ODD_SPREADS = 4.0  # the least distance too, in their standard deviations and in its own from counting
BY_CHANCE = {"objects a frame": 1.0, "track length": 1.0, "step": 0.5}  # the spread of a log, for one track
USUAL_CHANCE = 0.3  # that of the other figures


def figures_of(tracks: pd.DataFrame, frames: int) -> dict[str, float]:
    """Return one movie's counts and medians. Lengths are in pixels, and times in frames."""
    seen = tracks[~tracks["filled"].astype(bool)] if "filled" in tracks else tracks
    (before, after), frame = links_of(seen).T, seen["frame"].to_numpy()
    at, rows = seen[axes_of(seen)].to_numpy(float), seen["particle"].value_counts()
    steps = np.linalg.norm(at[after] - at[before], axis=1) / (frame[after] - frame[before])
    medians = {"track length": rows[rows > 1], "step": steps, **seen.filter(["size", "brightness"])}
    figures = {"frames": frames, "tracks": (rows > 1).sum(), "objects a frame": len(seen) / frames}
    figures |= {
        name: np.nanmedian(one) if np.isfinite(one).any() else np.nan for name, one in medians.items()
    }
    figures["doubtful links"] = (seen["confidence"] < DOUBTFUL).sum() / len(steps) if len(steps) else np.nan
    return {name: float(value) for name, value in figures.items()}


def departures(figures: pd.DataFrame) -> pd.DataFrame:
    """Return each figure over the other movies' median where it is odd, and NaN where it is not."""
    compared = figures.filter(COMPARED)
    ratios = pd.DataFrame(np.nan, compared.index, compared.columns)
    for name, values in compared.items():
        for movie, value in values.dropna().items():
            others = np.log(values[values > 0].drop(movie, errors="ignore"))
            if len(others) < FEWEST_MOVIES - 1:
                continue
            tracks = min(figures["tracks"].median(), figures.loc[movie, "tracks"])
            chance = BY_CHANCE.get(name, USUAL_CHANCE) / np.sqrt(max(tracks, 1))
            spread = max(MAD_TO_SIGMA * (others - others.median()).abs().median(), chance)
            ratio = value / np.exp(others.median())
            if ratio <= 0 or abs(np.log(ratio)) > max(np.log(ODD_FACTOR), ODD_SPREADS * spread):
                ratios.loc[movie, name] = ratio
    return ratios


def odd_ones(figures: pd.DataFrame) -> dict[str, str]:
    """Say for each odd movie how it differs."""
    return {
        str(movie): "; ".join(f"{name} {ratio:.2g} times theirs" for name, ratio in odd.dropna().items())
        for movie, odd in departures(figures).iterrows()
        if odd.notna().any()
    }
