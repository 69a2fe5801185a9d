"""When a result is not to be trusted, in words that say what was seen and what to try."""

import numpy as np

LOOK = "Look with `pathline preview`, and point at a thing that you want with --example X,Y"
LEAST_RIGHT = 0.6  # the chooser's probability from which its choice passes without a word
CLOSE_RIVAL = 0.6  # of the chosen proposal's expected F1, from which another one is named
LEAST_TAUGHT = 0.85  # the F1 on the marked frames from which a lesson was learned
MOST_FRESH = 0.065  # well-read movies have under 0.05, divisions included
BRIEF = 3  # rows; a track of fewer does not last
MOST_BRIEF = 0.4  # of the sure objects may be in such tracks
LEAST_FRAMES = 6  # that can show whether objects last
LEAST_OBJECTS = 5  # likewise


def of_choice(right: float, others: float = 0.0, options: str = "") -> list[str]:
    """Warn with the probability that the choice is right. A rival has `others` objects a frame."""
    rival = f" {options} finds about {others:,.0f} other objects a frame." if options else ""
    return [
        f"The objects may be the wrong ones, or many may be missed: the chance that nine in ten are right "
        f"is about {max(round(right, 1), 0.05):.0%}.{rival} {LOOK}, "
        "or mark all those of one frame for --teach."
    ]


def of_empty_sample() -> list[str]:
    """Warn that the frames hold something, but nothing that passes for an object."""
    return [
        f"No objects were plain in the frames that were sampled, so any that are found are in doubt. {LOOK}."
    ]


def of_lesson(hits: int, false: int, marks: int) -> list[str]:
    """Warn if the taught detector does not give back the marks."""
    if 2 * hits >= LEAST_TAUGHT * (hits + false + marks):
        return []
    return [
        f"The marks were not learned well: {marks - hits:,} of {marks:,} are missed, and {false:,} other "
        "objects are found in their frames. Mark the middle of every object there, or give a --region where "
        "all are marked."
    ]


def of_nothing(objects: int) -> list[str]:
    if objects:
        return []
    return [f"No objects were found. {LOOK}; if they are very faint, try --false-alarms 1."]


def of_all_dropped(sure: int, kept: int) -> list[str]:
    """Warn if some objects were sure by themselves, but no row is left once clutter is dropped."""
    if kept or not sure:
        return []
    return [
        f"Objects were found, {sure:,} of them sure, but no track bears them out, so all were dropped as "
        f"clutter; `pathline detect` lists them. {LOOK}; if they are right, film more frames or give "
        "--max-step."
    ]


def of_breaks(fresh: float, inside: float) -> list[str]:
    """Warn if many of the bodies well inside the frame are `fresh`, with no row in the frame before."""
    if fresh - fresh**0.5 <= MOST_FRESH * inside:
        return []
    return [
        f"{fresh / inside:.0%} of the bodies well inside the frame were not there a frame before. "
        f"Unless they really come and go, some are missed, or are clumps, pieces or gaps. {LOOK}."
    ]


def of_lifetimes(rows: np.ndarray, sure: np.ndarray, frames: int) -> list[str]:
    """Warn if most sure objects are in brief tracks. Takes each track's rows, and its sure ones."""
    if frames < LEAST_FRAMES or sure.sum() < LEAST_OBJECTS:
        return []
    share = sure[rows < BRIEF].sum() / sure.sum()
    if share <= MOST_BRIEF:
        return []
    return [
        f"{share:.0%} of the objects last fewer than {BRIEF} frames, so they may be noise, or pieces of "
        f"larger things. {LOOK}; if they are right but move far, give --max-step."
    ]
