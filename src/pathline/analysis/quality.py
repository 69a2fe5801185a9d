"""Signs that tracks are not to be trusted, each with a plain warning."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pathline.assignment.chains import links_of, track_numbers
from pathline.tables import axes_of

SHORT_TRACK = 3  # rows; fewer say nothing about motion
MOST_IN_SHORT_TRACKS = 0.3
MOST_WRONG_LINKS = 0.05
MOST_GAPS = 0.25
# The first Fourier coefficient of the sub-pixel histogram: 0.1 makes its peak 1.5 times its trough.
MOST_LOCKING, LOCKING_SIGMAS = 0.1, 3.0
LEAST_PIXELS = 10  # across the scene; on less, an uneven histogram means nothing
MOST_STEP_TO_SPACING = 0.5
FEW_SPOTS = 10  # a frame; below it, counts swing by chance
MOST_CHANGE_IN_COUNT = 2.0


def confidence_of(tracks: pd.DataFrame) -> np.ndarray | None:
    """Each row's confidence, if the table has a column of that name that holds probabilities."""
    if "confidence" not in tracks or not pd.api.types.is_numeric_dtype(tracks["confidence"]):
        return None
    values = tracks["confidence"].to_numpy(float, na_value=np.nan)
    return None if np.isnan(values).all() or ((values < 0) | (values > 1)).any() else values


def subpixel_parts(tracks: pd.DataFrame) -> pd.DataFrame | None:
    """How far x and y lie from the nearest pixel centre; None if they do not look like pixels."""
    flat = tracks[["x", "y"]]
    in_pixels = (
        tracks.attrs.get("length_unit", "px") == "px" and (flat.max() - flat.min()).min() > LEAST_PIXELS
    )
    return (flat + 0.5) % 1 - 0.5 if in_pixels else None


def warnings_about(tracks: pd.DataFrame) -> list[str]:
    """What looks wrong, and what to do about it."""
    links = links_of(tracks)
    if not len(links):
        return ["No spot is linked to another. Check that there are several frames with spots in them."]
    return [*_about_links(tracks, links), *_about_locking(tracks), *_about_counts(tracks)]


def _about_links(tracks: pd.DataFrame, links: np.ndarray) -> Iterator[str]:
    numbers = track_numbers(tracks)
    lengths = np.bincount(numbers[numbers >= 0])
    short = 1 - lengths[lengths >= SHORT_TRACK].sum() / len(tracks)
    if short > MOST_IN_SHORT_TRACKS and tracks["frame"].nunique() >= SHORT_TRACK:
        yield (
            f"{short:.0%} of the spots are in tracks of fewer than {SHORT_TRACK} points. "
            "They may be noise, or the particles may move too far between frames."
        )
    spans = np.diff(tracks["frame"].to_numpy()[links]).ravel()
    if (gapped := (spans > spans.min()).mean()) > MOST_GAPS:
        yield f"{gapped:.0%} of the links skip frames. The particles may be faint, or may blink."
    if (confidence := confidence_of(tracks)) is not None:
        if (wrong := np.nansum(1 - confidence[links[:, 1]]) / len(links)) > MOST_WRONG_LINKS:
            yield (
                f"About {wrong:.0%} of the links are likely to be wrong. Check the least sure with "
                "`pathline review`; more frames a second or fewer particles would help most."
            )
    elif (ratio := _step_to_spacing(tracks, links)) > MOST_STEP_TO_SPACING:
        yield (
            f"A typical step is {ratio:.1f} times the distance to the nearest neighbour, so links are "
            "easily confused. `pathline link` gives each a confidence."
        )


def _step_to_spacing(tracks: pd.DataFrame, links: np.ndarray) -> float:
    points, frames = tracks[axes_of(tracks)].to_numpy(float), tracks["frame"]
    fullest = points[frames == frames.mode().iloc[0]]
    spacing = np.median(KDTree(fullest).query(fullest, k=2)[0][:, 1])
    step = np.median(np.linalg.norm(points[links[:, 1]] - points[links[:, 0]], axis=1))
    return float(step / spacing) if spacing > 0 else 0.0


def _about_locking(tracks: pd.DataFrame) -> Iterator[str]:
    if (parts := subpixel_parts(tracks)) is None:
        return
    # A particle that stays put repeats its sub-pixel position, so it counts once for each place it visits.
    visits = (tracks[["x", "y"]] // 2).assign(track=track_numbers(tracks)).value_counts().to_numpy()
    chance = np.sqrt((visits**2.0).sum()) / len(tracks)
    locking = np.abs(np.exp(2j * np.pi * parts.to_numpy()).mean(axis=0)).max()
    if locking > max(MOST_LOCKING, LOCKING_SIGMAS * chance):
        yield (
            "Positions favour one part of the pixel (pixel locking), which distorts small steps. "
            "The spots may be too small or saturated, or the positions rounded."
        )


def _about_counts(tracks: pd.DataFrame) -> Iterator[str]:
    counts = tracks.groupby("frame").size()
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
