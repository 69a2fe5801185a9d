"""OpenPTV's optv as a peer: its calibration objects, its projection and its correspondences."""

import numpy as np
import pandas as pd
from optv.calibration import Calibration
from optv.correspondences import MatchedCoords, correspondences
from optv.orientation import point_positions
from optv.parameters import ControlParams, VolumeParams
from optv.tracking_framebuf import TargetArray


def load(folder, cameras):
    """The control parameters, volume parameters and calibrations of an OpenPTV folder."""
    control, volume, calibrations = ControlParams(cameras), VolumeParams(), []
    control.read_control_par(str(folder / "parameters" / "ptv.par"))
    volume.read_volume_par(str(folder / "parameters" / "criteria.par"))
    for number in range(1, cameras + 1):
        calibrations.append(Calibration())
        base = folder / "cal" / f"cam{number}.tif"
        calibrations[-1].from_file(f"{base}.ori".encode(), f"{base}.addpar".encode())
    return control, volume, calibrations


def prepare(frame, control, calibrations):
    """One frame's sightings as optv's targets, all alike in size and brightness."""
    targets = []
    for _, view in frame.groupby("sensor"):
        targets.append(TargetArray(len(view)))
        for number, place in enumerate(view.sort_values("y")[["x", "y"]].to_numpy() + 0.5):
            target = targets[-1][number]
            target.set_pos(place)
            target.set_pnr(number)
            target.set_tnr(-1)
            target.set_pixel_counts(9, 3, 3)
            target.set_sum_grey_value(500)
    return targets, [MatchedCoords(t, control, c) for t, c in zip(targets, calibrations, strict=True)]


def match(prepared, control, volume, calibrations):
    """For quadruplets, triplets and pairs in turn: the target numbers, (cameras, matches)."""
    return correspondences(*prepared, calibrations, volume, control)[1]


def positions(matches, prepared, control, volume, calibrations):
    """The matches' points as a table."""
    numbers = np.concatenate(matches, axis=1)
    flat = np.array(
        [coordinates.get_by_pnrs(row) for coordinates, row in zip(prepared[1], numbers, strict=True)]
    )
    return pd.DataFrame(
        point_positions(flat.transpose(1, 0, 2), control, calibrations, volume)[0], columns=list("xyz")
    )
