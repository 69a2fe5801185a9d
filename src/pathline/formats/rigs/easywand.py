"""A rig from easyWand's *_easyWandData.mat: DLT coefficients for undistorted pixels, and the distortion."""

import re
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.rigs.distorted import ProjectiveCamera, rig_of
from pathline.formats.rigs.dlt import with_row_order
from pathline.sensors.lens import Lens
from pathline.sensors.rig import Rig

DISTORTION = re.compile("nlin|distort|radial|tangential|^kc?$", re.IGNORECASE)


def read_easywand(path: Path, volume: np.ndarray | None) -> Rig:
    """Read the cameras cam1, cam2 and so on, in the pixel axes that the calibration used."""
    try:
        data = loadmat(path, variable_names=["easyWandData"], simplify_cells=True)["easyWandData"]
        fields = {
            name: np.asarray(value)
            for name, value in data.items()
            if np.isscalar(value) or hasattr(value, "shape")
        }
        coefficients = fields["coefs"].astype(float).reshape(11, -1).T
    except Exception as error:  # SciPy's reader raises errors of every kind on a damaged file
        raise PathlineError(
            f"{path} holds no easyWandData with coefs ({error}); save it from easyWand, in MATLAB's format 7."
        ) from error
    count = len(coefficients)

    def each_camera(width: int, *names: str) -> np.ndarray | None:
        found = next((fields[name] for name in names if name in fields), None)
        sound = found is not None and found.dtype.kind in "fiu" and found.size == width * count
        return found.reshape(count, width).astype(float) if found is not None and sound else None

    widths, heights = each_camera(1, "imageWidth"), each_camera(1, "imageHeight")
    sizes = [None] * count if widths is None or heights is None else np.hstack([widths, heights]).tolist()
    # A field of one number or of words says which terms were fitted, and holds none.
    names = [n for n, v in fields.items() if DISTORTION.search(n) and v.size > 1 and v.dtype.kind != "U"]
    if "nlin" in fields:  # nlin_est is then only the first guess
        names = [name for name in names if name != "nlin_est"]
    lenses: list[Lens | None] = [None] * count
    if names := [name for name in names if fields[name].dtype.kind == "O" or fields[name].any()]:
        focals, centres = each_camera(1, "focalLengths"), each_camera(2, "ppts", "principalPoints")
        terms = each_camera(5, names[0]) if fields[names[0]].shape[-1] in (5, 5 * count) else None
        if len(names) > 1 or terms is None or focals is None or centres is None:
            raise PathlineError(
                f"{path} has a distortion in {', '.join(names)} that cannot be read; calibrate from the "
                "wand's points with `pathline calibrate --wand`."
            )
        matrices = [np.array([[f, 0, x], [0, f, y], [0, 0, 1]]) for f, x, y in np.hstack([focals, centres])]
        lenses = [Lens(matrix, own) for matrix, own in zip(matrices, terms, strict=True)]
    elif "nlin" not in fields:
        log.warning(
            f"{path} names no distortion. If easyWand fitted one, use `pathline calibrate --wand` instead."
        )
    projections = np.column_stack([coefficients, np.ones(count)]).reshape(-1, 3, 4)
    cameras = [ProjectiveCamera(f"cam{n + 1}", sizes[n], projections[n], lenses[n]) for n in range(count)]
    return with_row_order(rig_of(cameras, str(path), volume))
