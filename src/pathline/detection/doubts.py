"""When a result is not to be trusted, in words that say what was seen and what to try."""

import numpy as np

LOOK = "Look with `pathline preview`, and point at a thing that you want with --example X,Y"
MOST_UNEXPLAINED = 0.55
MOST_PAIRED = 0.4  # things that lie at random make pairs of at most 0.25, at any density
MOST_FRESH = 0.065  # well-read movies have under 0.05, divisions included
MOST_MIXED = 0.45  # one kind of thing has up to 0.3
BRIEF, MOST_BRIEF = 3, 0.4  # at most this share of the sure objects may be in tracks of fewer rows
LEAST_FRAMES, LEAST_OBJECTS = 6, 5  # that can show whether objects last


def of_explanation(share: float, moving: bool) -> list[str]:
    if share <= MOST_UNEXPLAINED:
        return []
    what = "the change between frames" if moving else "the structure in the picture"
    return [
        f"{share:.0%} of {what} lies where no object was found. {LOOK}, "
        "or leave the rest out with --region or --mask."
    ]


def of_size_limit(scale: float) -> list[str]:
    return [
        f"The bodies were seen at size {scale:g}, the largest that is tried; "
        f"they may be shadows or scenery. {LOOK}."
    ]


def of_rival(ours: float, theirs: float, options: str) -> list[str]:
    return [
        f"Another reading explains the movie nearly as well, with about {theirs:,.0f} objects a frame "
        f"in place of {ours:,.0f}. Compare them with `pathline preview`; {options} selects the other."
    ]


def of_fit(misfit: float) -> list[str]:
    if misfit <= MOST_UNEXPLAINED:
        return []
    return [f"The spots fit the picture badly, so they may be pieces or clumps of other things. {LOOK}."]


def of_pairs(share: float, split: float) -> list[str]:
    if share <= MOST_PAIRED:
        return []
    return [
        f"{share:.0%} of the bodies touch just one other, so each pair may be one thing, such as a dividing "
        f"cell or a head and a trunk. Look with `pathline preview`; --split {split / 2:.1f} would join them."
    ]


def of_nothing(objects: int) -> list[str]:
    if objects:
        return []
    return [f"No objects were found. {LOOK}; if they are very faint, try --false-alarms 1."]


def of_all_dropped(sure: int, kept: int) -> list[str]:
    """From the objects that are sure by themselves, and the rows that are left when clutter is dropped."""
    if kept or not sure:
        return []
    return [
        f"Objects were found, {sure:,} of them sure, but no track bears them out, so all were dropped as "
        f"clutter; `pathline detect` lists them. {LOOK}; if they are right, film more frames or give "
        "--max-step."
    ]


def of_breaks(fresh: float, inside: float) -> list[str]:
    """From the bodies well inside the frame, and those of them whose track has no row in the frame before."""
    if fresh - fresh**0.5 <= MOST_FRESH * inside:
        return []
    return [
        f"{fresh / inside:.0%} of the bodies well inside the frame were not there a frame before. "
        f"Unless they really come and go, some are missed, or are clumps, pieces or gaps. {LOOK}."
    ]


def of_mixture(spread: float) -> list[str]:
    """From the standard deviation of the logarithm of the bodies' elongation."""
    if spread <= MOST_MIXED:
        return []
    return [f"The bodies differ widely in shape, so some may be scenery or clumps. {LOOK}."]


def of_lifetimes(rows: np.ndarray, sure: np.ndarray, frames: int) -> list[str]:
    """From each track's rows, and how many of them are sure, before any is dropped as clutter."""
    if frames < LEAST_FRAMES or sure.sum() < LEAST_OBJECTS:
        return []
    share = sure[rows < BRIEF].sum() / sure.sum()
    if share <= MOST_BRIEF:
        return []
    return [
        f"{share:.0%} of the objects last fewer than {BRIEF} frames, so they may be noise, or pieces of "
        f"larger things. {LOOK}; if they are right but move far, give --max-step."
    ]
