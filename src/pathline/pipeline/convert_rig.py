"""A rig from another tool's calibration."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.output import check_output
from pathline.formats.rigs.dlt import read_dlt
from pathline.formats.rigs.opencv import read_opencv
from pathline.formats.rigs.openptv import parameter_file, read_openptv
from pathline.formats.rigs.stored import FORMAT, VERSION, checked_rig, write_rig
from pathline.formats.rigs.text import read_text
from pathline.sensors.rig import Rig

OPENCV_SUFFIXES = {".yml", ".yaml", ".xml", ".json", ".npz"}


def convert_rig(sources: Sequence[str | Path], output: str | Path) -> Rig:
    """Write the rig of an OpenPTV folder, of OpenCV's files, or of tables of 11 DLT coefficients."""
    check_output(output, sources)
    rig = _read([Path(source) for source in sources])
    write_rig(rig, output)
    log.info(f"{len(rig.sensors)} cameras: {', '.join(sensor.name for sensor in rig.sensors)}.")
    if rig.volume is None:
        log.info(
            f'The calibration names no volume. Fusion is quicker and surer if you add "volume" to {output}.'
        )
    else:
        log.info(f"Volume: {json.dumps(np.round(rig.volume, 3).tolist())}.")
    return rig


def _read(paths: list[Path]) -> Rig:
    if len(paths) == 1 and (parameters := parameter_file(paths[0])):
        return read_openptv(parameters)
    if not paths or any(path.is_dir() or path.suffix in (".ori", ".addpar", ".par") for path in paths):
        raise PathlineError(
            f"{', '.join(map(str, paths))}: give one OpenPTV folder that holds parameters/ptv.par, "
            "or OpenCV's files, or tables of DLT coefficients."
        )
    opencv = paths[0].suffix.lower() in OPENCV_SUFFIXES or read_text(paths[0]).startswith("# Camera Model")
    sensors = read_opencv(paths) if opencv else read_dlt(paths)
    return checked_rig({"format": FORMAT, "version": VERSION, "sensors": sensors}, ", ".join(map(str, paths)))
