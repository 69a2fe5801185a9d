"""The three denoising papers' experiments, on pictures of our own making."""

import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from common import print_table, timed
from scipy import ndimage
from skimage import restoration

from pathline import Block, Mode, ReducedUpdate, Switching, SwitchingFilter, denoise
from pathline.restoration.reduced_update.adaptive import FORMS
from pathline.simulation.pictures import clouds, geometric, leaves, square_on_plane

IMAGES = Path(__file__).parents[1] / "docs" / "images"
DRAWS = 5
PROFILE_ROW = 63
CLOUD_FRAMES = 10
# Each filter's window, its step, whether pixels come from centred windows as in the paper, and whether it
# knows more than the paper's, which is told only variances.
CLOUD_FILTERS = {
    "full": (None, None, True, False),
    "windowed": (8, 8, True, False),
    "sliding": (8, 4, True, False),
    "sliding, fused": (8, 4, False, False),
    "fused, smooth Q": (8, 4, False, True),
}
# A smooth Q correlates the changes over this many pixels.
CLOUD_CORRELATION = 2.0


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def show(name, panels):
    figure, row = plt.subplots(1, len(panels), figsize=(2.1 * len(panels), 2.35), layout="constrained")
    for axes, (title, (picture, style)) in zip(row, panels.items(), strict=True):
        axes.imshow(picture, interpolation="nearest", **style)
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    figure.savefig(IMAGES / name, dpi=90)


def woods_and_kaufman(rng):
    """A geometric picture 3 dB above its noise."""
    clean, noise = geometric(), 10 ** (-3 / 20)
    draws = clean + rng.normal(0, noise, (DRAWS, *clean.shape))

    def gain(method):
        return float(20 * np.log10(noise / rms([denoise(noisy, method=method) - clean for noisy in draws])))

    print("Gain in dB on a geometric picture at 3 dB\n")
    print_table(
        [
            {
                "order": order,
                "scans": scans,
                **{form: gain(ReducedUpdate(form, order, scans)) for form in FORMS},
            }
            for order in (2, 1)
            for scans in (1, 4)
        ]
    )
    grey = {"cmap": "gray", "vmin": -2.5, "vmax": 2.5}
    constant, chain = (
        denoise(draws[0], method=ReducedUpdate(form, 2), details=True) for form in ("constant", "chain")
    )
    panels = {
        "noisy": (draws[0], grey),
        "constant model": (constant.picture, grey),
        "Markov chain": (chain.picture, grey),
    }
    show("denoising-geometric.png", {**panels, "chosen models": (chain.models, {"cmap": "tab10", "vmax": 9})})


def katayama_and_sekine(rng):
    """A square on a plane, with noise of variance 1."""
    clean = square_on_plane()
    noisy = clean + rng.normal(size=clean.shape)
    edges = ndimage.morphological_gradient(clean, 3) > 1
    results = {
        "noisy": noisy,
        "block, guided": denoise(noisy, method="block"),
        "block, published": denoise(noisy, method=Block("published")),
        "block, published with no bound": denoise(noisy, method=Block(bound=np.inf)),
        "3 x 3 median": ndimage.median_filter(noisy, 3),
        "3 x 3 mean": ndimage.uniform_filter(noisy, 3),
    }
    print("A square 20 or more before a plane, with noise 1\n")
    print_table(
        [
            {
                "picture": name,
                "RMSE": rms(error),
                "RMSE at the step": rms(error[edges]),
                "worst error": float(np.abs(error).max()),
            }
            for name, error in ((name, result - clean) for name, result in results.items())
        ]
    )
    figure, axes = plt.subplots(figsize=(6.4, 3), layout="constrained")
    axes.plot(noisy[PROFILE_ROW], ".", color="0.65", label="noisy")
    axes.plot(clean[PROFILE_ROW], "k--", linewidth=1, label="true")
    for form in ("published", "guided"):
        axes.plot(results[f"block, {form}"][PROFILE_ROW], label=form)
    axes.set(xlabel=f"column of row {PROFILE_ROW}", ylabel="range")
    axes.legend()
    figure.savefig(IMAGES / "denoising-profile.png", dpi=90)


def deblurring(rng):
    """Overlapping discs from 0 to 255, with noise of 2. The peer's balance is tuned against the truth."""
    clean, bell, rows = 255 * leaves(rng), np.exp(-0.5 * (np.arange(-4, 5) / 1.5) ** 2), []
    for name, psf in {"Gaussian, 1.5 px": np.outer(bell, bell), "motion, 7 px": np.ones((1, 7))}.items():
        psf = psf / psf.sum()
        noisy = rng.normal(ndimage.convolve(clean, psf), 2)
        padded, inside = np.pad(noisy, 32, "symmetric"), np.s_[32:-32, 32:-32]
        wieners = (
            restoration.wiener(padded, psf, balance, clip=False) for balance in np.geomspace(1e-3, 1, 16)
        )
        rows.append(
            {
                "blur": name,
                "blurred": rms(noisy - clean),
                "block, published": rms(denoise(noisy, method=Block(psf=psf)) - clean),
                "best Wiener filter": min(rms(each[inside] - clean) for each in wieners),
            }
        )
    print("RMSE after deblurring\n")
    print_table(rows)


def cloud_filter(side, window, step, centred, smooth, noise, changes, start):
    """Random walks with the variances of the two speeds; if `smooth`, their steps are correlated too."""
    places = np.arange(window or side)
    line = (
        np.exp(-0.5 * ((places[:, None] - places) / CLOUD_CORRELATION) ** 2)
        if smooth
        else np.eye(len(places))
    )
    shape = np.kron(line, line)
    modes = [Mode(1, change * shape) for change in changes]
    return SwitchingFilter(
        (side, side),
        modes,
        noise,
        window=window,
        step=step,
        centred=centred,
        start=(start[0], start[1] * shape),
    )


def karimi(rng):
    """Clouds of 32 x 32 pixels at 11 dB, whose quarters switch between slow and quick."""
    lessons = [clouds(rng, 50, speeds=(speed, speed))[0] for speed in (0.01, 0.94)]
    changes, start = (
        [np.var(np.diff(each, axis=0)) for each in lessons],
        (lessons[1].mean(), lessons[1].var()),
    )
    clean, _ = clouds(rng, CLOUD_FRAMES)
    noise = rms(clean) * 10 ** (-11 / 20)
    noisy, rows = clean + rng.normal(0, noise, clean.shape), []
    style = {"vmin": 0, "vmax": clean[-1].max()}
    panels = {"true": (clean[-1], style), "noisy": (noisy[-1], style)}
    for name, layout in CLOUD_FILTERS.items():
        running, before = (
            cloud_filter(clean.shape[1], *layout, noise, changes, start),
            time.process_time(),
        )
        result, seconds = timed(
            lambda running=running: np.array([running.step(frame).picture for frame in noisy])
        )
        rows.append(
            {
                "filter": name,
                "MSE / noise variance": (rms(result - clean) / noise) ** 2,
                "seconds": seconds,
                "CPU seconds": time.process_time() - before,
            }
        )
        panels[name] = result[-1], style
    print(f"Clouds at 11 dB, {CLOUD_FRAMES} frames\n")
    print_table([{**row, "times as fast as full": rows[0]["seconds"] / row["seconds"]} for row in rows])
    learned = {form: denoise(noisy, method=Switching(form)) for form in ("windowed", "sliding", "patches")}
    print_table(
        [
            {"learned": form, "MSE / noise variance": (rms(x - clean) / noise) ** 2}
            for form, x in learned.items()
        ]
    )
    show("denoising-clouds.png", panels)


if __name__ == "__main__":
    for experiment in (woods_and_kaufman, katayama_and_sekine, deblurring, karimi):
        experiment(np.random.default_rng(0))
