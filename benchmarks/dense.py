"""Dense tracking on simulated tracers: by density, with real cameras' faults, and beside OpenLPT.

Name the tables that are wanted (densities, faults, openlpt, public), or none for all. Set PATHLINE_THREADS=1.
"""

import logging
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
from common import data_folder, print_table
from fusion_public import VSJ_OFFSET
from scipy.spatial import KDTree

import pathline
from pathline.formats.rigs.openptv import read_openptv
from pathline.simulation.tracers import tracers

FAULTS = {
    "reflections, uneven light, saturation, spots unlike by 40 %": {
        "glare": 1,
        "falloff": 0.5,
        "saturation": 1300,
        "unlike_sizes": 0.4,
    },
    "faint: peaks of 150 photons": {"peak": 150},
    "three cameras": {"cameras": 3},
    "steps of 4 px along each axis": {"speed": 4},
    "spots 50 % wider at the slab's faces": {"defocus": 0.5},
    "sizes that differ by 20 %": {"size_spread": 0.2},
    "calibration off by 0.5 px": {"misalignment": 0.5},
    "brightness uneven: 60 %, and 25 % between cameras": {"spread": 0.6, "scatter": 0.25},
}
OPENLPT_SETTINGS = (0.8, 20, 0.1)  # tolerance, threshold and ghost threshold


def scores(tracks, truth):
    figures = pathline.score(tracks, truth, radius=1)
    return {
        "link F1": figures["link_f1"],
        "found": figures["point_recall"],
        "ghosts": 1 - figures["point_precision"],
        "error, px": figures["rmse"],
    }


def understated(tracks, truth):
    """The errors over the stated ones: by their r.m.s., and by their median."""
    found, true = (table[["x", "y", "z", "frame"]].to_numpy() * [1, 1, 1, 10] for table in (tracks, truth))
    distance, nearest = KDTree(true).query(found)
    miss = np.abs(found - true[nearest])[distance < 1, :3]
    stated = tracks[["x_error", "y_error", "z_error"]].to_numpy()[distance < 1]
    return {
        "over stated: r.m.s.": np.sqrt(np.square(miss).sum() / np.square(stated).sum()),
        "median": np.median(miss / stated) / 0.6745,
    }


def tracked(scene, **options):
    start = time.process_time()
    tracks = pathline.track(scene.movies, rig=scene.rig, **options)
    return tracks, (time.process_time() - start) / len(scene.movies[0])


def densities():
    for density in (0.005, 0.05, 0.15, 0.25):
        scene = tracers(np.random.default_rng(0), density, 6, 128 if density > 0.01 else 256)
        tracks = tracked(scene)[0]
        yield {
            "particles a pixel": density,
            **scores(tracks, scene.truth),
            **understated(tracks, scene.truth),
        }


def faults():
    for name, fault in FAULTS.items():
        scene = tracers(np.random.default_rng(0), 0.06, 9 if "glare" in fault else 6, **fault)
        tracks = tracked(scene)[0]
        yield {"fault": name, **scores(tracks, scene.truth), **understated(tracks, scene.truth)}


def openlpt():
    import dense_openlpt

    scene = tracers(np.random.default_rng(0), 0.1, 16, 256)
    with tempfile.TemporaryDirectory() as folder:
        runs = {
            "pathline": tracked(scene),
            "OpenLPT": dense_openlpt.track(scene, Path(folder), *OPENLPT_SETTINGS),
        }
    for name, (tracks, seconds) in runs.items():
        late = scores(*(table[table["frame"] >= 12] for table in (tracks, scene.truth)))["found"]
        yield {
            "program": name,
            "CPU s a frame": seconds,
            **scores(tracks, scene.truth),
            "found in the last 4 frames": late,
        }


def public():
    data = data_folder()
    for dense in (False, True) if data else ():
        folder = data / "openlpt_synth"
        points = pathline.track(sorted(folder.glob("img*.tif")), rig=folder / "rig.json", dense=dense)
        truth = np.loadtxt(folder / "pt3d_list_img.csv", delimiter=",")
        right = KDTree(truth).query(points[list("xyz")])[0] < 0.04
        folder, errors = data / "vsj352", []
        files = [sorted(folder.glob(f"img/cam{camera}.100??"))[:8] for camera in (1, 2, 3)]
        movies = [np.array([tifffile.imread(file) for file in own]) for own in files]
        rig = read_openptv(folder / "parameters" / "ptv.par")
        for frame, now in pathline.track(movies, rig=rig, dense=dense, axes="TYX").groupby("frame"):
            truth = 10 * np.loadtxt(folder / "ptc" / f"ptc{frame:03d}.dat")[:, 1:4]
            errors += list(KDTree(now[list("xyz")] + VSJ_OFFSET).query(truth)[0])
        vsj = np.mean(np.array(errors) < 0.2)
        yield {"dense": dense, "OpenLPT's: found": right.sum(), "ghosts": (~right).sum(), "VSJ: found": vsj}


if __name__ == "__main__":
    logging.getLogger("pathline").setLevel(logging.WARNING)
    tracked(tracers(np.random.default_rng(0), 0.05, 3, 80))  # compiling is not timed
    for rows in (densities, faults, openlpt, public):
        if rows.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print_table(list(rows()))
