"""The Springs 2D scene of SINETRA (Reme et al., 2025), and KOFT on it.

python benchmarks/springs_peer.py make FOLDER SEED
python benchmarks/springs_peer.py koft FOLDER

It needs `pip install sinetra byotrack pandas tifffile`, which brings PyTorch: use an environment of its own.
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import tifffile

FRAMES = 200
CONTRACTION = {"motion_rate": 40.0, "motion_size": 10, "amplitude": 30.0, "noise": 0.0}
SCENE = {  # the settings that the authors publish
    "shape": (1024, 1024),
    "warm_up": 500,
    "base_video": {},
    "imaging_config": {"delta": 50.0, "alpha": 0.2, "noise": 0.1},
    "particle": {"n": 1000, "min_std": 1.0, "max_std": 3.0, "min_dist": 3.0},
    "background": {"n": 400, "min_std": 20.0, "max_std": 60.0, "min_dist": 0.15},
    "emission": {"name": "constant"},
    "global_motion": {"period": 1000.0, "noise_position": 30.0, "noise_theta": 0.15},
    "motion": {
        "motions": ["shape_variation", "local_rotation", "elastic_motion"],
        "shape_variation": {"period": 50.0, "noise": 0.05},
        "local_rotation": {"period": 50.0, "noise": 0.1},
        "elastic_motion": {
            "alpha": 10.0,
            "period": 50.0,
            "grid_step": 100,
            "noise": {"name": "contraction", "contraction": CONTRACTION},
        },
    },
}


def table_of(points):
    """From positions (frames, particles, [row, column]), with NaN where a particle is absent."""
    frame, particle = np.nonzero(np.isfinite(points[..., 0]))
    y, x = points[frame, particle].T
    return pd.DataFrame({"frame": frame, "x": x, "y": y, "particle": particle})


def make(folder, seed):
    import dacite
    from sinetra import random, simulator

    random.enforce_all_seeds(int(seed))
    config = dacite.from_dict(simulator.SimulatorConfig, SCENE, dacite.Config(cast=[tuple]))
    scene, movie, points = simulator.Simulator.from_config(config), [], []
    while len(movie) < FRAMES:
        movie.append(np.uint8(np.rint(255 * scene.generate_image().numpy())))
        points.append(scene.particles.mu.numpy().copy())
        scene.update()
    folder.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(folder / "movie.tif", np.stack(movie), metadata={"axes": "TYX"})
    table_of(np.stack(points)).to_csv(folder / "truth.csv", index=False)


def koft(folder):
    """With its paper's settings. It writes koft.csv, and prints its CPU time without the imports."""
    import byotrack
    import cv2
    from byotrack.implementation.detector.wavelet import WaveletDetector
    from byotrack.implementation.linker.frame_by_frame.koft import KOFTLinker, KOFTLinkerParameters
    from byotrack.implementation.optical_flow.opencv import OpenCVOpticalFlow

    start = time.process_time()
    movie = tifffile.imread(folder / "movie.tif")[..., None] / np.float32(255)
    spots = WaveletDetector(scale=1, k=2.5, min_area=7.5, batch_size=1).run(movie)
    settings = KOFTLinkerParameters(
        7.0,
        detection_std=1.0,
        flow_std=1.0,
        process_std=1.5,
        kalman_order=1,
        n_valid=3,
        n_gap=7,
        cost="euclidean",
    )
    flow = OpenCVOpticalFlow(cv2.FarnebackOpticalFlow.create(winSize=20), downscale=4)
    tracks = KOFTLinker(settings, flow).run(movie, spots)
    print(f"KOFT: {time.process_time() - start:.1f} CPU seconds")
    table_of(byotrack.Track.tensorize(tracks, (0, len(movie))).numpy()).to_csv(
        folder / "koft.csv", index=False
    )


if __name__ == "__main__":
    {"make": make, "koft": koft}[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])
