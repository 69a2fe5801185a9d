"""Quality against time on Set12, beside the peers. `--quick` leaves out bm3d, which takes minutes.

Every peer is told the true noise and may use as many threads as we do (PATHLINE_THREADS).
"""

import sys
import time
from functools import partial
from pathlib import Path

import bm3d
import cv2
import matplotlib.pyplot as plt
import numpy as np
from common import data_folder, print_table, timed
from PIL import Image
from skimage import restoration

from pathline import denoise
from pathline.restoration.reduced_update.adaptive import ReducedUpdate
from pathline.threads import thread_count

NOISE = 25
IMAGES = Path(__file__).parents[1] / "docs" / "images"
BM3D, NLM = "bm3d", "OpenCV non-local means"
LARGE = "seconds for 512 x 512"


def psnr(estimate, clean):
    return float(10 * np.log10(255**2 / np.mean((np.clip(estimate, 0, 255) - clean) ** 2)))


def grey_pictures(folder):
    return [np.asarray(Image.open(file).convert("L"), float) for file in sorted(folder.glob("*.png"))]


def methods():
    """Each method with the number of times it is run on each picture; the quickest run counts."""
    cv2.setNumThreads(thread_count())
    profile = bm3d.BM3DProfile()
    profile.num_threads = thread_count()
    return {
        "auto": (denoise, 3),
        "reduced-update": (partial(denoise, method="reduced-update"), 5),
        "reduced-update, told the noise": (partial(denoise, method="reduced-update", noise=NOISE), 5),
        "reduced-update, order 2": (partial(denoise, method=ReducedUpdate(order=2)), 2),
        NLM: (lambda noisy: cv2.fastNlMeansDenoising(np.uint8(noisy.clip(0, 255).round()), None, NOISE), 2),
        "scikit-image total variation": (partial(restoration.denoise_tv_chambolle, weight=0.8 * NOISE), 1),
        BM3D: (lambda noisy: bm3d.bm3d(noisy, NOISE, profile), 1),
    }


def measure(name, method, repeats, noisy, clean):
    method(noisy[0][:64, :64].copy())
    start = time.process_time()
    results, seconds = zip(*(timed(partial(method, picture), repeats) for picture in noisy), strict=True)
    cpu = (time.process_time() - start) / repeats
    return {
        "method": name,
        "PSNR (dB)": float(np.mean(list(map(psnr, results, clean)))),
        "seconds": sum(seconds),
        LARGE: float(np.mean([s for s, p in zip(seconds, noisy, strict=True) if p.shape == (512, 512)])),
        "CPU seconds": cpu,
    }


def plot(rows):
    figure, axes = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
    for row in rows:
        if "told" not in row["method"]:
            ours = row["method"].startswith(("auto", "reduced"))
            place = row["CPU seconds"], row["PSNR (dB)"]
            axes.plot(*place, "o" if ours else "s", color="C0" if ours else "0.4")
            axes.annotate(row["method"], place, (6, -3), textcoords="offset points", fontsize=9)
    axes.set(xscale="log", xlabel="CPU seconds for Set12", ylabel=f"PSNR (dB) at noise {NOISE}")
    axes.margins(0.14, 0.1)
    figure.savefig(IMAGES / "denoising-quality-time.png", dpi=100)


def main():
    if (data := data_folder()) is None:
        return
    clean, rng = grey_pictures(data / "set12"), np.random.default_rng(0)
    noisy = [np.float32(picture + rng.normal(0, NOISE, picture.shape)) for picture in clean]
    chosen = {name: each for name, each in methods().items() if name != BM3D or "--quick" not in sys.argv}
    rows = {name: measure(name, *each, noisy, clean) for name, each in chosen.items()}
    print(f"Set12 with noise {NOISE}, on {thread_count()} thread(s)\n")
    print_table(list(rows.values()))
    pairs = [("auto", BM3D), ("reduced-update", NLM), ("reduced-update, told the noise", NLM)]
    print_table(
        [
            {
                "ours": ours,
                "peer": peer,
                "times as fast": rows[peer]["seconds"] / rows[ours]["seconds"],
                "on 512 x 512": rows[peer][LARGE] / rows[ours][LARGE],
                "by CPU": rows[peer]["CPU seconds"] / rows[ours]["CPU seconds"],
            }
            for ours, peer in pairs
            if peer in rows
        ]
    )
    if BM3D in rows:
        plot(rows.values())


if __name__ == "__main__":
    main()
