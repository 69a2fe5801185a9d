"""What `states.py` runs in the Python that has saspt and andi-datasets, which need an older NumPy.

python states_peer.py saspt DEPTH_UM TRACKS.csv OUT.csv
python states_peer.py andi OUT.npy
"""

import sys
import time

import numpy as np
import pandas as pd

PIXEL, INTERVAL = 0.16, 0.00748  # µm and s


def saspt(depth, source, output):
    """Write the share at each coefficient, and print the CPU seconds of the fit."""
    from saspt import RBME, StateArray

    spots, start = pd.read_csv(source).rename(columns={"particle": "trajectory"}), time.process_time()
    settings = {"pixel_size_um": PIXEL, "frame_interval": INTERVAL, "focal_depth": float(depth)}
    array = StateArray.from_detections(spots, likelihood_type=RBME, num_workers=1, **settings)
    shares = array.posterior_occs.sum(axis=1)
    pd.DataFrame({"coefficient": array.diff_coefs, "share": shares}).to_csv(output)
    print(time.process_time() - start)


def andi(output):
    """Write rows of the model's number, the exponent, 100 x and 100 y."""
    from andi_datasets.datasets_theory import datasets_theory

    np.random.seed(0)  # noqa: NPY002 - the generator takes no other
    slow, fast = np.arange(0.1, 1.05, 0.1).round(1), np.arange(1.1, 1.95, 0.1).round(1)
    kinds = {0: slow, 1: slow, 2: [*slow, *fast], 3: fast, 4: [*slow, *fast]}
    made = [datasets_theory().create_dataset(100, 10, list(a), [model], 2) for model, a in kinds.items()]
    np.save(output, np.concatenate(made))


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
