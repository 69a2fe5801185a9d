"""Volume self-calibration: match, adjust the rig to the matches, and learn again."""

from dataclasses import replace

import numpy as np

from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.fusion.central import confident_matches
from pathline.fusion.learning import learn_fusion, sample_frames
from pathline.fusion.model import FusionModel
from pathline.fusion.refinement import pointing_errors, turned
from pathline.fusion.sightings import Sightings

MOST_ROUNDS = 16  # a large error yields slowly, as the first matches are those that show it least
SAMPLE = 25_000  # sightings
FEWEST_MATCHES = 20
SHIFT_TOLERANCE = 0.1  # standard deviations of the noise; a smaller correction ends the rounds


def self_calibrate(sightings: Sightings, model: FusionModel) -> tuple[Sightings, FusionModel]:
    """The sightings under a better rig, and their model under it."""
    total = np.zeros((len(model.noise), 3))
    for _ in range(MOST_ROUNDS):
        matched = confident_matches(sample_frames(sightings, SAMPLE), model)
        if sum(len(fits.point) for _, fits in matched) < FEWEST_MATCHES:
            raise PathlineError(
                f"under {FEWEST_MATCHES} matches are sure, too few to refine the rig; calibrate again."
            )
        rotations, before = pointing_errors(matched, sightings.rig), model.noise
        sightings, total = replace(sightings, rig=turned(sightings.rig, rotations)), total + rotations
        model = learn_fusion(sightings)
        shifts = [
            np.abs(s.pointing(sightings.measured[rows[:1]]) @ rotations[n]).max() / before[n]
            for n, s, rows in sightings.by_sensor()
        ]
        if max(shifts) < SHIFT_TOLERANCE:
            break
    angles = zip(sightings.rig.sensors, np.linalg.norm(total, axis=1), strict=True)
    log.info(f"Turned {', '.join(f'{sensor.name} by {angle:.3g}' for sensor, angle in angles)} degrees.")
    return sightings, model
