"""`refine_rig`: fusion matches the sightings, and the calibration's adjustment fits the rig to them."""

from dataclasses import replace

import numpy as np

from pathline import fusion
from pathline.calibration import Observations, refine
from pathline.feedback import log
from pathline.fusion import FusionModel, Sightings
from pathline.fusion.self_calibration import Matched
from pathline.sensors.rig import Rig
from pathline.threads import single_threaded


def self_calibrate(
    sightings: Sightings, model: FusionModel, asked: bool = True
) -> tuple[Sightings, FusionModel]:
    """Find the sightings under a better rig, and their model under it. Unless `asked`, the rig may stay."""
    given, results = sightings.rig, []

    def adjusted(matched: Matched) -> Rig:
        """Refine the given rig, not the last round's, so that what is held cannot creep."""
        rows, count = matched.sightings, len(matched.sightings)
        at = rows.at.copy()
        for _, sensor, own in rows.by_sensor():
            if sensor.position is not None and (at[own] == sensor.position).all():
                at[own] = np.nan
        seen = Observations(
            rows.sensor,
            matched.owner,
            np.zeros((count, 3)),
            rows.measured,
            matched.noise,
            at,
            np.arange(count),
        )
        with single_threaded():
            results.append(refine(given.sensors, seen, matched.points))
        return replace(given, sensors=tuple(results[-1].sensors))

    sightings, model, rounds = fusion.self_calibrate(sightings, model, adjusted, asked)
    if not rounds:
        if asked:
            log.warning("Refining the rig gave fewer matches, so it is kept as it was; calibrate again.")
        return sightings, model
    last = results[rounds - 1]
    moved = ", ".join(
        f"{s.name} by {shift:.2g} {s.units}" for s, shift in zip(given.sensors, last.shifts, strict=True)
    )
    log.info(f"Refined the {last.family}, which moved {moved}. The scene keeps its place and scale.")
    if not asked:
        log.info(
            "That is for this run, as the matches showed a disparity; --refine-rig saves the better rig."
        )
    return sightings, model
