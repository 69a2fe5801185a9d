"""Looks for signs that tracks are not to be trusted, and gives each a plain warning."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pathline.assignment.chains import track_numbers
from pathline.tables import axes_of

SHORT_TRACK = 3  # rows; fewer say nothing about motion
MOST_IN_SHORT_TRACKS = 0.3  # share of the spots
MOST_WRONG_LINKS = 0.05  # share of the links
MOST_GAPS = 0.25  # share of the links
# The first Fourier coefficient of the sub-pixel histogram: 0.1 makes its peak 1.5 times its trough.
MOST_LOCKING = 0.1
LOCKING_SIGMAS = 3.0  # by which it must also exceed chance
LEAST_PIXELS = 10  # across the scene; on less, an uneven histogram means nothing
MOST_STEP_TO_SPACING = 0.5  # beyond it, a neighbour is as near as the particle itself
FEW_SPOTS = 10  # a frame; below it, counts swing by chance
MOST_CHANGE_IN_COUNT = 2.0  # times, between the first and the last fifth of the frames
NO_LINKS = "No spot is linked to another. Check that there are several frames with spots in them."
MOST_DRIFT = 0.2  # share of the displacement of particles that otherwise diffuse; more is worth a warning
DIFFUSIVE_EXPONENT = 1.3  # below it, particles are taken to diffuse


class QualitySums(NamedTuple):
    """The sums that the warnings rest on. Those of different tracks add up."""

    spots: int
    in_long_tracks: int
    spans: pd.Series  # links, by the frame numbers that they span
    phase: np.ndarray  # for x and y, the sum of exp(2 pi i position)
    revisits: float  # the summed squares of the rows that a track has in one place

    @classmethod
    def of(cls, tracks: pd.DataFrame, links: np.ndarray) -> "QualitySums":
        """Take the sums over whole tracks."""
        numbers, flat = track_numbers(tracks), tracks[["x", "y"]]
        lengths = np.bincount(numbers[numbers >= 0])
        # A particle that stays put repeats its sub-pixel position, so it counts once for each place visited.
        visits = (flat // 2).assign(track=numbers).value_counts().to_numpy()
        return cls(
            len(tracks),
            lengths[lengths >= SHORT_TRACK].sum(),
            pd.Series(np.diff(tracks["frame"].to_numpy()[links]).ravel()).value_counts(),
            np.exp(2j * np.pi * subpixel_parts(tracks)).sum(axis=0),
            (visits**2.0).sum(),
        )

    def plus(self, other: "QualitySums") -> "QualitySums":
        """Return the sums over both sets of tracks."""
        return QualitySums(
            self.spots + other.spots,
            self.in_long_tracks + other.in_long_tracks,
            self.spans.add(other.spans, fill_value=0),
            self.phase + other.phase,
            self.revisits + other.revisits,
        )


def confidence_of(tracks: pd.DataFrame) -> np.ndarray | None:
    """Return each row's confidence, if the table has a column of that name that holds probabilities."""
    if "confidence" not in tracks or not pd.api.types.is_numeric_dtype(tracks["confidence"]):
        return None
    values = tracks["confidence"].to_numpy(float, na_value=np.nan)
    return None if np.isnan(values).all() or ((values < 0) | (values > 1)).any() else values


def subpixel_parts(tracks: pd.DataFrame) -> np.ndarray:
    """Return how far x and y lie from the nearest pixel centre."""
    return (tracks[["x", "y"]].to_numpy(float) + 0.5) % 1 - 0.5


def is_in_pixels(tracks: pd.DataFrame) -> bool:
    """Say whether x and y look like pixels."""
    flat = tracks[["x", "y"]]
    return tracks.attrs.get("length_unit", "px") == "px" and (flat.max() - flat.min()).min() > LEAST_PIXELS


def about_links(signs: QualitySums, frames: int) -> Iterator[str]:
    """Warn of short tracks, and of many gaps."""
    if (short := 1 - signs.in_long_tracks / signs.spots) > MOST_IN_SHORT_TRACKS and frames >= SHORT_TRACK:
        yield (
            f"{short:.0%} of the spots are in tracks of fewer than {SHORT_TRACK} points. "
            "They may be noise, or the particles may move too far between frames."
        )
    if (gapped := 1 - signs.spans[signs.spans.index.min()] / signs.spans.sum()) > MOST_GAPS:
        yield f"{gapped:.0%} of the links skip frames. The particles may be faint, or may blink."


def about_confidence(wrong: float) -> Iterator[str]:
    """Warn if a large share of the links is expected to be wrong."""
    if wrong > MOST_WRONG_LINKS:
        yield (
            f"About {wrong:.0%} of the links are likely to be wrong. Check the least sure with "
            "`pathline review`; more frames a second or fewer particles would help most."
        )


def about_spacing(step: float, fullest: pd.DataFrame) -> Iterator[str]:
    """Warn if the median step is long beside the spacing in the frame with the most spots."""
    points = fullest[axes_of(fullest)].to_numpy(float)
    spacing = np.median(KDTree(points).query(points, k=2)[0][:, 1])
    if spacing > 0 and (ratio := step / spacing) > MOST_STEP_TO_SPACING:
        yield (
            f"A typical step is {ratio:.1f} times the distance to the nearest neighbour, so links are "
            "easily confused. `pathline link` gives each a confidence."
        )


def about_locking(signs: QualitySums) -> Iterator[str]:
    """Warn if positions in pixels favour one part of the pixel."""
    if np.abs(signs.phase).max() > max(MOST_LOCKING * signs.spots, LOCKING_SIGMAS * np.sqrt(signs.revisits)):
        yield (
            "Positions favour one part of the pixel (pixel locking), which distorts small steps. "
            "The spots may be too small or saturated, or the positions rounded."
        )


def about_counts(counts: pd.Series) -> Iterator[str]:
    """Warn of empty frames and of a changing count, given the spots in each frame that has any."""
    if counts.median() < FEW_SPOTS:
        return
    step = np.diff(counts.index).min()
    if empty := int((counts.index[-1] - counts.index[0]) // step + 1 - len(counts)):
        yield f"{empty:,} frame(s) hold no spots, though the others hold about {counts.median():.0f}."
    fifth = max(len(counts) // 5, 1)
    first, last = counts.iloc[:fifth].mean(), counts.iloc[-fifth:].mean()
    if max(first, last) > MOST_CHANGE_IN_COUNT * min(first, last):
        yield (
            f"The spots in a frame go from about {first:.0f} to about {last:.0f}. "
            "If the particles do not, look for bleaching or a change of focus or light."
        )


def about_drift(msd: dict[str, pd.Series], exponent: float) -> Iterator[str]:
    """Warn if diffusing particles drift, given their curves as measured and with the drift removed."""
    if len(msd) < 2 or not exponent < DIFFUSIVE_EXPONENT:
        return
    whole, rest = (curve.iloc[-1] for curve in msd.values())
    if rest < (1 - MOST_DRIFT) * whole:
        yield (
            f"The particles drift together, which makes {1 - rest / whole:.0%} of the MSD at the longest "
            "lag. Unless that is what you measure, use `pathline.remove_drift` before any analysis."
        )
