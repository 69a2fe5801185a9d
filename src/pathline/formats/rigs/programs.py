"""Which program's calibration some files are, and so which reader they need."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pathline.errors import PathlineError
from pathline.formats.rigs import flydra
from pathline.formats.rigs.anipose import read_anipose
from pathline.formats.rigs.dlt import read_dlt
from pathline.formats.rigs.easywand import read_easywand
from pathline.formats.rigs.opencv import read_opencv
from pathline.formats.rigs.openptv import parameter_file, read_openptv
from pathline.formats.rigs.polynomial import MYPTV, SOLOFF, SampledCamera, read_myptv, read_proptv
from pathline.formats.rigs.stored import FORMAT, VERSION, checked_rig
from pathline.formats.rigs.text import read_text
from pathline.sensors.camera import Camera
from pathline.sensors.rig import Rig

OPENCV_SUFFIXES = {".yml", ".yaml", ".xml", ".json", ".npz"}


def read_foreign(paths: list[Path], volume: np.ndarray | None) -> Rig | Sequence[Camera | SampledCamera]:
    """Read the rig; or, for cameras that are polynomials, take samples within the volume."""
    name = ", ".join(map(str, paths))
    if len(paths) == 1 and (parameters := parameter_file(paths[0])):
        return read_openptv(parameters)
    if len(paths) == 1 and (paths[0] / "camera1.Pmat.cal").is_file():
        return flydra.read_flydra_folder(paths[0])
    inside = [file for path in paths for deep in ("", "*/") for file in path.glob(f"{deep}soloff_c*x.txt")]
    if any(SOLOFF.fullmatch(path.name) for path in paths + inside):
        return read_proptv(paths + inside, volume)
    if not paths or any(
        path.is_dir() or path.suffix in (".ori", ".addpar", ".par", ".cal", ".rad") for path in paths
    ):
        raise PathlineError(
            f"{name}: give one OpenPTV folder that holds parameters/ptv.par, a folder of flydra or proPTV, "
            "or the files of OpenCV, anipose, MyPTV, easyWand or DLTdv."
        )
    suffix = paths[0].suffix.lower()
    text = "" if suffix in (".npz", ".mat") else read_text(paths[0])
    if len(paths) > 1 and (suffix in (".mat", ".toml") or f"<{flydra.ROOT}" in text):
        raise PathlineError(f"{paths[0]} holds a whole rig; convert it alone.")
    if suffix == ".mat":
        return read_easywand(paths[0], volume)
    if f"<{flydra.ROOT}" in text:
        return flydra.read_flydra_xml(paths[0])
    if text.lstrip().startswith(MYPTV):
        return [read_myptv(path, volume) for path in paths]
    if suffix == ".toml":
        sensors = read_anipose(paths[0])
    elif suffix in OPENCV_SUFFIXES or text.startswith("# Camera Model"):
        sensors = read_opencv(paths)
    else:
        return read_dlt(paths, volume)
    # The volume tells which side of a 3 x 4 matrix is the front.
    box = {} if volume is None else {"volume": volume.tolist()}
    return checked_rig({"format": FORMAT, "version": VERSION, "sensors": sensors, **box}, name)
