"""Noise that is not white: real photographs, simulated faults, faint spots and depth cameras."""

import numpy as np
from common import data_folder, print_table
from PIL import Image
from scipy import ndimage

from pathline import denoise
from pathline.imaging.psf import render

BLURS = (0.5, 0.7, 1.0, 1.4, 2.0, 3.0, 4.0)
# A first-generation Kinect's range in millimetres is this number over its disparity, in whole steps.
KINECT = 348_000


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def compared(noisy, clean):
    """PSNR in dB. The blur's width is tuned against the truth."""

    def psnr(estimate):
        return float(20 * np.log10(255 / rms(np.clip(estimate, 0, 255) - clean)))

    smooth = noisy.astype(float)
    return {
        "noisy": psnr(noisy),
        "auto": psnr(denoise(noisy)),
        "best blur": max(psnr(ndimage.gaussian_filter(smooth, width, axes=(0, 1))) for width in BLURS),
        "3 x 3 median": psnr(ndimage.median_filter(noisy, 3, axes=(0, 1))),
    }


def photographs(data, _):
    for file in sorted((data / "camera_noise").glob("*_real.png")):
        truth = file.with_name(file.name.replace("_real", "_mean"))
        noisy, clean = (np.array(Image.open(each).convert("RGB")) for each in (file, truth))
        yield {"photograph": file.stem.removesuffix("_real"), **compared(noisy, clean.astype(float))}


def faults(data, rng):
    clean = np.array(Image.open(data / "set12" / "01.png").convert("L"), float)
    noisy, chance = rng.normal(clean, 5), rng.random(clean.shape)
    grain = ndimage.gaussian_filter(rng.normal(size=clean.shape), 1)
    for name, picture in {
        "noise of 10, blurred by 1 px": clean + 10 * grain / grain.std(),
        "noise from 5 to 40 across the picture": rng.normal(clean, np.linspace(5, 40, clean.shape[1])),
        "0.5 % hot pixels": noisy + (chance < 0.005) * rng.exponential(120, clean.shape),
        "5 % salt and pepper": np.where(chance < 0.05, 255 * (chance < 0.025), noisy.clip(0, 255)),
        "40 % salt and pepper": np.where(chance < 0.4, 255 * (chance < 0.2), noisy.clip(0, 255)),
        "column stripes of 10": noisy + rng.normal(0, 10, clean.shape[1]),
        "0.3 photons a pixel": rng.poisson(0.3 * clean / clean.mean()) * clean.mean() / 0.3,
    }.items():
        yield {"fault": name, **compared(picture, clean)}


def faint_spots(_, rng):
    """Spots of width 1.4 px on 20 photons. Their light is summed where it exceeds 2 % of the peak."""
    paths = rng.uniform(10, 150, (28, 2)) + rng.normal(0, 3.5, (6, 28, 2)).cumsum(axis=0)
    unit = np.array([render((160, 160), places, 1.4, 2 * np.pi * 1.4**2) for places in paths])
    for peak in (6, 10, 15, 30):
        noisy, on = np.float32(rng.poisson(20 + peak * unit)), unit > 0.02
        results = {
            "each picture alone": np.array([denoise(frame) for frame in noisy]),
            "movie": denoise(noisy),
        }
        kept = {name: float((x - 20)[on].sum() / (peak * unit[on]).sum()) for name, x in results.items()}
        yield {"peak (photons)": peak, **kept}


def depth_cameras(data, rng):
    """A rendered room through a simulated Kinect, with errors in millimetres."""
    clean = np.array(Image.open(data / "depth_slambook" / "rendered_1.png"), float) / 5
    wander = 2.5 * ndimage.gaussian_filter(rng.normal(size=clean.shape), 1.5)
    noisy = np.rint(KINECT / np.rint(KINECT / clean + wander))
    results = {method: denoise(noisy, method=method) for method in ("auto", "block")}
    for name, result in {"noisy": noisy, **results, "5 x 5 median": ndimage.median_filter(noisy, 5)}.items():
        yield {
            "method": name,
            "RMSE": rms(result - clean),
            "median error": float(np.median(abs(result - clean))),
        }


def real_kinect(data, _):
    """There is no truth, but two frames of a camera that has hardly moved should agree."""
    pair = [np.array(Image.open(data / "depth_kinect" / f"{k}.png")) for k in (0, 1)]
    known = (pair[0] > 0) & (pair[1] > 0)
    known &= abs(pair[0] / np.maximum(pair[1], 1) - 1) < 0.05  # the same surface in both
    for name, (one, other) in {"as measured": pair, "auto": [denoise(p, nodata=0) for p in pair]}.items():
        yield {"frames": name, "RMS difference (mm)": rms((one.astype(float) - other)[known])}


if __name__ == "__main__" and (folder := data_folder()):
    for table in (photographs, faults, faint_spots, depth_cameras, real_kinect):
        print_table(list(table(folder, np.random.default_rng(0))))
