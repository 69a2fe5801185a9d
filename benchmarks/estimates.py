"""The bias of each estimate that analysis gives, and how often its 95 % interval holds the truth.

python benchmarks/estimates.py [ensembles] [tracks] [motion] [states] [beads] [--seed N]
"""

import argparse
import logging

import numpy as np
import pandas as pd
from common import data_folder, print_table

import pathline
from pathline.simulation.molecules import fractional, molecules


def judged(values, errors, truth):
    """The mean over the truth, less 1, with its own standard error; and the share of intervals that hold."""
    values, errors = np.asarray(values, float), np.asarray(errors, float)
    values, errors = values[np.isfinite(values)] / truth - 1, errors[np.isfinite(values)] / truth
    bias = f"{100 * values.mean():+.1f} ± {100 * values.std() / np.sqrt(len(values)):.1f}"
    return bias, f"{100 * np.mean(np.abs(values) < 1.96 * errors):.0f}"


def drifting(rng, count, frames, missed=0.0):
    tracks = fractional(rng, 1.0, count, frames).sample(frac=1 - missed, random_state=rng)
    return tracks.assign(x=tracks.x + rng.normal(0.5, 1, frames).cumsum()[tracks.frame])


def smoothed_drift(tracks):
    return pathline.remove_drift(tracks, pathline.drift(tracks).rolling(5, center=True, min_periods=1).mean())


def uneven(rng):
    times = np.cumsum(rng.uniform(0.4, 1.6, 40))
    at = np.cumsum(np.sqrt(np.diff(times, prepend=0))[:, None] * rng.normal(size=(60, 40, 2)), axis=1)
    tracks = pd.DataFrame((at + rng.normal(0, 0.2, at.shape)).reshape(-1, 2), columns=["x", "y"])
    return tracks.assign(
        frame=tracks.index % 40, particle=tracks.index // 40, time_s=times[tracks.index % 40]
    )


def lagging(rng):
    """Each picture keeps a third of the one before, as a video codec or a slow phosphor does."""
    tracks = fractional(rng, 1.0, 150, 110, noise=0.05)
    tracks[["x", "y"]] = tracks.groupby("particle")[["x", "y"]].ewm(alpha=2 / 3).mean().to_numpy()
    return tracks[tracks.frame >= 10]


def ensembles(rng, repeats=60):
    scenes = {  # each with its D and its exponent
        "blur and noise": (lambda: fractional(rng, 1.0, 100, 30), 0.5, 1),
        "slow beside its noise": (lambda: fractional(rng, 1.0, 200, 30, noise=1.5), 0.5, 1),
        "one track of 100": (lambda: fractional(rng, 1.0, 1, 100), 0.5, 1),
        "tracks of 4": (lambda: fractional(rng, 1.0, 500, 4), 0.5, 1),
        "30 % missed": (lambda: fractional(rng, 1.0, 100, 30).sample(frac=0.7, random_state=rng), 0.5, 1),
        "lost from the focus": (lambda: molecules(rng, [1.0], 2000, 5, depth=5), 1.0, 1),
        "uneven times": (lambda: uneven(rng), 0.5, 1),
        "drift removed, 2 beads": (lambda: pathline.remove_drift(drifting(rng, 2, 500)), 0.5, 1),
        "the same, 6 with gaps": (lambda: pathline.remove_drift(drifting(rng, 6, 300, 0.15)), 0.5, 1),
        "smoothed drift, 5 beads": (lambda: smoothed_drift(fractional(rng, 1.0, 5, 300)), 0.5, 1),
        "lagging pictures": (lambda: lagging(rng), 0.5, 1),
        "exponent 0.6": (lambda: fractional(rng, 0.6, 100, 30), None, 0.6),
        "exponent 1.5, no blur": (lambda: fractional(rng, 1.5, 100, 30, blurred=False), None, 1.5),
    }
    for name, (make, coefficient, exponent) in scenes.items():
        fits = pd.DataFrame([pathline.diffusion(make()) for _ in range(repeats)])
        own = fits.filter(regex="^(coefficient|error)").iloc[:, -2:].to_numpy().T
        figures = (
            *(judged(*own, coefficient) if coefficient else ("", "")),
            *judged(fits.exponent, fits.exponent_error, exponent),
        )
        yield {"scene": name} | dict(
            zip(("D: bias (%)", "held (%)", "exponent: bias (%)", "held (%) "), figures, strict=True)
        )


def tracks(rng):
    for frames, noise in ((5, 0.2), (10, 0.2), (30, 0.2), (30, 1.0), (200, 0.2)):
        each = pathline.diffusion(fractional(rng, 1.0, 1500, frames, noise), per_particle=True)
        figures = *judged(each.coefficient, each.error, 0.5), *judged(each.exponent, each.exponent_error, 1.0)
        names = "D: bias (%)", "held (%)", "exponent: bias (%)", "held (%) "
        yield {"points": frames, "noise / step": noise} | dict(zip(names, figures, strict=True))


def motion(rng, repeats=60):
    """Velocities about a mean of 1, with a spread of 0.5 that has a long memory."""
    rows = []
    for _ in range(repeats):
        paths = fractional(rng, 1.6, 60, 20, noise=0, blurred=False)
        rows.append(pathline.motion_statistics(paths.assign(x=paths.frame + paths.x / 2)).loc["vx"])
    found, spread = pd.DataFrame(rows), 0.5 * np.sqrt(0.9 * 2**1.6 / 4 + 0.1)
    for name, truth in (("mean", 1.0), ("std", spread)):
        bias, held = judged(found[name], found[f"{name}_error"], truth)
        yield {"of vx": name, "bias (%)": bias, "held (%)": held}


def states(rng, repeats=10):
    two = np.array([[0, 0.03], [0.06, 0]])
    scenes = {
        "one state": ([0.5], 0.0, {}),
        "two": ([0.02, 2.0], two, {}),
        "two, short exposure, 15 % missed": ([0.02, 2.0], two, {"exposure": 0.2, "missed": 0.15}),
        "two, lost from the focus": ([0.02, 2.0], two, {"depth": 6.0, "count": 3000}),
        "three": ([0.02, 0.4, 3.0], 0.05 * (1 - np.eye(3)) / 2, {"count": 1500}),
    }
    for name, (coefficients, rates, options) in scenes.items():
        fits = [pathline.states(molecules(rng, coefficients, rates=rates, **options)) for _ in range(repeats)]
        right = [
            fit.attrs["states"] for fit in fits if len(fit.attrs["states"]["state"]) == len(coefficients)
        ]
        stays = 1 / np.sum(rates, axis=1) if np.ndim(rates) else None
        truths = {"coefficient": coefficients} | (
            {} if stays is None else {"share": stays / stays.sum(), "residence": stays}
        )
        for state in range(len(coefficients)):
            row = {"scene": name, "count right": f"{len(right)} of {repeats}", "D": coefficients[state]}
            for figure, truth in truths.items():
                found = ([fit[figure + end][state] for fit in right] for end in ("", "_error"))
                row[f"{figure}: bias, held (%)"] = ", ".join(judged(*found, truth[state]))
            yield row


def beads(_):
    """Real latex spheres in water, whose video was compressed."""
    if folder := data_folder():
        steady = pathline.remove_drift(pathline.track(folder / "bulk_water"))
        for lags in (None, 2, 4, 15):
            fit = pathline.diffusion(steady, max_lag=lags, pixel_size=1 / 2.85, fps=24)
            yield {"max_lag": lags or "chosen"} | fit.drop("offset").to_dict()


if __name__ == "__main__":
    logging.getLogger("pathline").setLevel(logging.ERROR)
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=["ensembles", "tracks", "motion", "states", "beads"])
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    for part in arguments.parts:
        print_table(list(globals()[part](np.random.default_rng(arguments.seed))))
