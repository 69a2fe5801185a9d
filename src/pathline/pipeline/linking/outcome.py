"""What the user is told of a run of the linker."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pathline.feedback import log
from pathline.linking import NO_EVENTS, Coverage, Events, Schema, Smoothing
from pathline.pipeline.linking.model import MotionModel
from pathline.tables import run_record

# A warning is given if the chance that no spots belong together is above this.
IMPLAUSIBLE = 0.1
# So it is if more than this share of the spots is on no track.
MOSTLY_LOST = 0.5
# So it is if more than this share of the links is expected to be wrong.
MANY_WRONG = 0.1
# Frames that a message names.
NAMED = 5
MOVING = {
    "brownian": "at random",
    "steady": "steadily",
    "accelerating": "along smooth curves",
    "switching": "in more than one way",
}
PACKED = "The spots keep apart like packed cells"


@dataclass(frozen=True)
class Outcome:
    """The model that was used, and what was noticed on the way."""

    model: MotionModel | None  # None if there was no motion to learn
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    events: Events = NO_EVENTS

    def settings(self) -> dict[str, Any]:
        """Return the entries for `attrs["pathline"]`."""
        if self.model is None:
            return {"warnings": list(self.warnings)}
        frames = _frames_by_kind(self.events, self.model._schema)
        return self.model.summary() | frames | {"warnings": list(self.warnings)}

    def smoothing(self, smooth: bool, fill_gaps: bool) -> Smoothing:
        """Gather what smoothing and filling need to know of this linking."""
        if self.model is None:
            return Smoothing(smooth, fill_gaps, Schema(("x",), (), 1), None, self.events)
        return Smoothing(smooth, fill_gaps, self.model._schema, self.model._model, self.events)

    def recorded_in(self, spots: pd.DataFrame) -> dict[Any, Any]:
        """Return the `attrs` for these spots' tracks. The spots' own warnings stay: they may still hold."""
        earlier, settings = dict(run_record(spots)), self.settings()
        earlier.pop("corrections", None)
        when = "Before this linking: " if "particle" in spots or "motion" in earlier else ""
        kept = [
            when + old.removeprefix(when) for old in earlier.get("warnings", ()) if old not in self.warnings
        ]
        return spots.attrs | {"pathline": earlier | settings | {"warnings": [*kept, *self.warnings]}}

    def traced(self) -> "Outcome":
        """Drop the warning about a packed sheet, whose newcomers the tracing of lineages weighs anew."""
        return replace(self, warnings=tuple(w for w in self.warnings if not w.startswith(PACKED)))

    def announce(self) -> None:
        """Log the summary and the warnings."""
        if self.model:
            missed = self.model.summary()["missed"]
            moves = (
                f"Objects move {MOVING[self.model._model.kind]}, and {missed:.0%} are missed in each frame."
            )
            log.info("\n".join([moves, *self.notes]))
            log.debug(self.model)
        for warning in self.warnings:
            log.warning(warning)


def outcome_of(model: MotionModel | None, coverage: Coverage, events: Events) -> Outcome:
    """Put into words what a linking shows."""
    if model is None:
        nothing = (
            "No motion could be learned, so nothing is linked: no two frames with spots are near in time. "
            "Check that `frame` counts the frames."
        )
        return Outcome(None, (nothing,) * (coverage.frames_differ))
    warnings = (*_doubts(model, coverage), *event_warnings(events, model._schema).values())
    return Outcome(model, warnings, tuple(_notes(model, events)), events)


def _doubts(learned: MotionModel, coverage: Coverage) -> list[str]:
    model, (lost, wrong), doubts = learned._model, coverage.shares(), []
    if model.plausibility < 1 - IMPLAUSIBLE:
        doubts.append(
            "The spots are explained about as well, or better, if none of them belong together, so the "
            "confidences are low. Check that `frame` gives their order in time; or film more frames, faster."
        )
    elif lost > MOSTLY_LOST:
        doubts.append(
            f"About {lost:.0%} of the spots are on no track. They may be clutter or last one frame; if they "
            "are particles, they move too far between frames to be followed."
        )
    if model.replacement:
        doubts.append(
            f"{PACKED}, and about {model.replacement.shares[0, -1]:.0%} of the moves look like "
            "one leaving and another taking its place, so they are not linked. If they are jumps, give "
            "max_step; if cells divide, add --divisions."
        )
    elif wrong > MANY_WRONG and not doubts:
        doubts.append(
            f"About {wrong:.0%} of the links are expected to be wrong: the steps are long beside the "
            "distances between spots. Cut the tracks where `confidence` is low, or film faster."
        )
    if not model.timed and learned._schema.clock:
        doubts.append(
            f"The motion does not follow the times in `{learned._schema.clock}`, so the frames were taken "
            "as evenly spaced. Drop that column before measuring velocities."
        )
    return doubts


def event_warnings(events: Events, schema: Schema) -> dict[str, str]:
    """Word the warnings about frames that are repeated, follow dropped ones, or break the tracks."""
    frames = _frames_by_kind(events, schema)
    uneven = "Linking allows for that, but velocities and diffusion from the frame numbers will be off"
    sayings = {
        "repeated_frames": f"The frame before is repeated in {{}}. {uneven}; drop them and renumber.",
        "frames_after_drops": "Steps into {} are at least twice as long as usual, as if frames were dropped. "
        f"{uneven} if they were; then add a `time` column.",
        "broken_frames": "Most tracks break at {}, and no shift, stretch or change of speed explains it. "
        "Look there for a cut, a flash or a loss of focus.",
    }
    return {kind: saying.format(_listed(frames[kind])) for kind, saying in sayings.items() if frames[kind]}


def _notes(learned: MotionModel, events: Events) -> list[str]:
    model, schema, notes = learned._model, learned._schema, []
    if schema.clock and model.timed:
        notes.append(f"The frames are unevenly spaced; their times were taken from `{schema.clock}`.")
    elif schema.stride % 1:
        notes.append(f"The frame numbers were taken as times, with {schema.stride:.4g} to a step.")
    if events.warped.any() and not (model.shaken or model.warped):
        notes.append(f"The whole picture moved at {_listed(_numbers(events.time[events.warped], schema))}.")
    if events.restarted.any():
        notes.append(f"All velocities changed at {_listed(_numbers(events.time[events.restarted], schema))}.")
    return notes


def _frames_by_kind(events: Events, schema: Schema) -> dict[str, list[int]]:
    kinds = {
        "repeated_frames": events.duration == 0,
        "frames_after_drops": events.duration > 1,
        "broken_frames": events.broken,
    }
    return {kind: _numbers(events.time[chosen], schema) for kind, chosen in kinds.items()}


def _numbers(time: np.ndarray, schema: Schema) -> list[int]:
    return [schema.origin + round(steps * schema.stride) for steps in time.tolist()]


def _listed(frames: list[int]) -> str:
    more = f" and {len(frames) - NAMED:,} more" if len(frames) > NAMED else ""
    return f"frame{'s' * (len(frames) > 1)} {', '.join(map(str, frames[:NAMED]))}{more}"
