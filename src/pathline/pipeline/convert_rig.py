"""A rig from another tool's calibration."""

import json
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np

from pathline.calibration import UncalibratedCamera, known_bundle
from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.output import check_output
from pathline.formats.rigs.polynomial import SampledCamera
from pathline.formats.rigs.programs import read_foreign
from pathline.formats.rigs.stored import checked_rig, checked_volume, rig_content, write_rig
from pathline.sensors.camera import Camera
from pathline.sensors.rig import Rig, Sensor
from pathline.threads import single_threaded

CLOSE = 0.2  # pixels, r.m.s.: about the noise of detection


def convert_rig(sources: Sequence[str | Path], output: str | Path, volume: str | None = None) -> Rig:
    """Write the rig of another program's calibration. docs/calibration.md lists the programs."""
    check_output(output, sources)
    rig = read_calibration([Path(source) for source in sources], checked_volume(volume))
    write_rig(rig, output)
    log.info(f"{len(rig.sensors)} cameras: {', '.join(sensor.name for sensor in rig.sensors)}.")
    if rig.volume is None:
        log.info("The calibration names no volume. Fusion is quicker and surer if you give --volume.")
    else:
        log.info(f"Volume: {json.dumps(np.round(rig.volume, 3).tolist())}.")
    return rig


def read_calibration(paths: list[Path], volume: np.ndarray | None = None) -> Rig:
    """Read the rig in another program's files, with this volume in place of any of its own."""
    found = read_foreign(paths, volume)
    rig = (
        found
        if isinstance(found, Rig)
        else Rig(tuple(c if isinstance(c, Camera) else _imitated(c) for c in found))
    )
    rig = rig if volume is None else replace(rig, volume=volume)
    checked_rig(rig_content(rig), ", ".join(map(str, paths)))
    cameras = [sensor for sensor in rig.sensors if isinstance(sensor, Camera)]
    for one, other in combinations(cameras, 2):
        if (one.position == other.position).all() and (one.rotation == other.rotation).all():
            log.warning(f"{one.name} and {other.name} have the very same pose, so one of them is wrong.")
    return rig


def _imitated(sampled: SampledCamera) -> Sensor:
    name, points, pixels = sampled
    if not (np.abs(pixels) < 1e7).all() or not (np.abs(points) < 1e15).all():
        raise PathlineError(f"The camera {name} gives absurd pixels; check its file, and the volume's unit.")
    with single_threaded():
        bundle = known_bundle(
            [UncalibratedCamera(name, None)], np.zeros(len(points), int), points, pixels, "auto"
        )
    misses = np.nan_to_num(np.hypot(*(bundle.residuals() * bundle.seen.error).T), nan=np.inf)
    typical = np.sqrt(np.mean(misses**2))
    words = f"{name} follows its polynomial to {typical:.2g} px (r.m.s.), and {misses.max():.2g} at worst."
    if typical < CLOSE:
        log.info(words)
    else:
        log.warning(f"{words} Check the volume, or give its marks to `pathline calibrate`.")
    return bundle.sensors()[0]
