"""OpenPTV keeps four clicks a camera in man_ori.dat, and their marks' numbers in man_ori.par."""

from pathlib import Path

import numpy as np
import pandas as pd

from pathline.errors import PathlineError
from pathline.formats.rigs.targets import WORLD
from pathline.formats.rigs.text import numbers, read_text

CLICKS = 4  # for each camera
PIXEL_CENTRE = 0.5  # where OpenPTV puts the centre of the first pixel


def is_man_ori(source: object) -> bool:
    """Tell whether the source is either of the two files, or a folder that should hold them."""
    if not isinstance(source, str | Path):
        return False
    path = Path(source)
    return (path.suffix.lower() in (".dat", ".par") and "man_ori" in path.name.lower()) or path.is_dir()


def read_man_ori(source: Path, marks: pd.DataFrame, cameras: int) -> pd.DataFrame:
    """Read the clicks of so many cameras as known marks. `marks` is indexed by the marks' numbers."""
    clicked, named = (_file(source, suffix) for suffix in (".dat", ".par"))
    pixels, chosen = (numbers(read_text(path), path) for path in (clicked, named))
    count = CLICKS * cameras
    # OpenPTV may list four cameras whatever their number, and fills the spare ones with zeros.
    if len(pixels) % (2 * CLICKS) or len(pixels) < 2 * count or len(chosen) < count:
        raise PathlineError(
            f"{clicked} holds {len(pixels) / 2:g} clicks and {named} {len(chosen)} numbers, but {cameras} "
            f"cameras need {count} of each; save them again from OpenPTV."
        )
    if unknown := [number for number in chosen[:count] if number not in marks.index]:
        raise PathlineError(f"{named} names the mark {unknown[0]:g}, which is not listed; check --marks.")
    x, y = pixels[: 2 * count].reshape(-1, 2).T - PIXEL_CENTRE
    table = pd.DataFrame({"sensor": [f"cam{1 + row // CLICKS}" for row in range(count)], "x": x, "y": y})
    table[WORLD] = marks.loc[chosen[:count].astype(np.int64), WORLD].to_numpy()
    return table


def _file(source: Path, suffix: str) -> Path:
    """Find one of the two files. OpenPTV keeps them in an experiment's folder, or in its parameters."""
    if not source.is_dir() and source.suffix.lower() == suffix:
        return source
    home = source if source.is_dir() else source.absolute().parent
    name = f"man_ori{suffix}" if source.is_dir() else source.with_suffix(suffix).name
    above = [home.parent] if home.name.lower().startswith("parameters") else []
    for folder in (home, home / "parameters", *above):
        if (folder / name).is_file():
            return folder / name
    raise PathlineError(f"There is no {name} in {home} or its parameters; OpenPTV's clicks need it.")
