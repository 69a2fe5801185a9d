"""Denoising of video, of real confocal pictures and of a range image. Nothing here is timed."""

import numpy as np
import tifffile
from common import data_folder, print_table
from denoising import grey_pictures, psnr
from scipy import ndimage

from pathline import Block, denoise
from pathline.restoration.block.epsilon import nearest

VIDEO_NOISE = 20
# A pixel is at an edge if the disparities around it span more than this.
EDGE = 4


def video(data, rng):
    for clip in ("mobile", "stefan"):
        clean = np.array(grey_pictures(data / "video_derf" / clip))
        noisy = clean + rng.normal(0, VIDEO_NOISE, clean.shape)
        alone = np.array([denoise(frame) for frame in noisy])
        yield {
            "clip": clip,
            "auto (dB)": psnr(denoise(noisy), clean),
            "each frame alone (dB)": psnr(alone, clean),
        }


def confocal(data):
    for file in sorted((data / "fluo_fmd" / "noisy").iterdir()):
        noisy, truth = (
            tifffile.imread(data / "fluo_fmd" / kind / file.name).astype(float) for kind in ("noisy", "truth")
        )
        blurred = max(psnr(ndimage.gaussian_filter(noisy, width), truth) for width in np.arange(0.5, 3, 0.1))
        yield {
            "picture": file.stem,
            "noisy (dB)": psnr(noisy, truth),
            "auto (dB)": psnr(denoise(noisy), truth),
            "best Gaussian blur (dB)": blurred,
        }


def depth(data, rng):
    clean = np.load(data / "depth_middlebury" / "motorcycle_disp.npz")["arr_0"]
    known = np.isfinite(clean)
    noisy, clean = clean + rng.normal(size=clean.shape), nearest(clean, known)
    edges = known & (ndimage.morphological_gradient(clean, 3) > EDGE)
    results = {method: denoise(noisy, method=method) for method in ("auto", "block", "switching")}
    for method, result in {
        **results,
        "block, published": denoise(noisy, method=Block("published")),
        "3 x 3 median": ndimage.median_filter(nearest(noisy, known), 3),
    }.items():
        everywhere, at_edges = (
            float(np.sqrt(np.mean((result - clean)[where] ** 2))) for where in (known, edges)
        )
        yield {"method": method, "RMSE": everywhere, "RMSE at edges": at_edges}


if __name__ == "__main__" and (folder := data_folder()):
    generator = np.random.default_rng(0)
    for rows in (video(folder, generator), confocal(folder), depth(folder, generator)):
        print_table(list(rows))
