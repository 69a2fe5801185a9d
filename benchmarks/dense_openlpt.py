"""OpenLPT as a peer: its files for a scene, and its Shake-The-Box in a process of its own."""

import resource
import subprocess
import sys

import numpy as np
import pandas as pd
import tifffile
from scipy.spatial.transform import Rotation

from pathline.simulation.tracers import BLACK

SCALE = 0.1  # OpenLPT's pictures have 8 bits, and no black level
MILLIMETRES = 0.04  # to a pixel, as in its own example: it has a fixed tolerance for tracks, in mm


def _rows(*parts):
    return "".join(",".join(map(str, row)) + "\n" for part in parts for row in np.atleast_2d(part))


def _camera_file(camera):
    turn, place = camera.rotation, camera.position * MILLIMETRES
    pose = Rotation.from_matrix(turn).as_rotvec(), turn, turn.T, -turn @ place, place
    return "PINHOLE\nNone\nNone\n" + _rows(camera.size[::-1], camera.lens.matrix, np.zeros(5), *pose)


def track(scene, folder, tolerance, threshold, ghost):
    """Its long tracks, and the CPU seconds a frame on one thread. `tolerance` is in pixels."""
    cameras, lists = [], []
    for camera, movie in zip(scene.rig.sensors, scene.movies, strict=True):
        names = [folder / f"{camera.name}_{frame}.tif" for frame in range(len(movie))]
        for name, picture in zip(names, movie, strict=True):
            tifffile.imwrite(name, ((picture - BLACK) * SCALE).round().clip(0, 255).astype(np.uint8))
        cameras.append(folder / f"{camera.name}.txt")
        cameras[-1].write_text(_camera_file(camera))
        lists.append(folder / f"{camera.name}_pictures.txt")
        lists[-1].write_text(_rows(np.array(names)[:, None]))
    volume, last = scene.rig.volume * MILLIMETRES, len(scene.movies[0]) - 1
    spacing = (np.ptp(scene.rig.volume, axis=1).prod() * (last + 1) / len(scene.truth)) ** (1 / 3)
    tracking = [
        1.5,
        4,
        1.5 * spacing,
        0.25,
        16,
        6,
        16,
        1.5 * spacing,
    ]  # start; shake width; the predicting field
    reconstruction = [4, 4, ghost, tolerance, tolerance, 1, 2, threshold, 2]
    (folder / "tracer.txt").write_text("".join(f"{value}\n" for value in tracking + reconstruction))
    lines = [f"0,{last}", 1, 1, len(cameras), *(f"{name},255" for name in cameras), *lists]
    lines += [_rows(volume.ravel()).strip(), MILLIMETRES, f"{folder}/out/", "Tracer", folder / "tracer.txt"]
    (folder / "config.txt").write_text("".join(f"{line}\n" for line in [*lines, "0,-1"]))
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    script = "import sys, pyopenlpt; pyopenlpt.run(sys.argv[1])"
    with (folder / "log.txt").open("w") as log:
        subprocess.run([sys.executable, "-c", script, folder / "config.txt"], check=True, stdout=log)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    files = [f for f in sorted(folder.glob("out/ConvergeTrack/*.csv")) if f.name.startswith(("Long", "Exit"))]
    tables = [pd.read_csv(file, usecols=range(5)).set_axis(["id", "frame", *"xyz"], axis=1) for file in files]
    tracks = pd.concat([table.assign(file=number) for number, table in enumerate(tables) if len(table)])
    tracks["particle"] = tracks.groupby(["file", "id"]).ngroup()
    tracks[list("xyz")] /= MILLIMETRES
    return tracks, (after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime) / (last + 1)
