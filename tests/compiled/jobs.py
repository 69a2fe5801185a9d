"""Runs a small job of each kind, and records the kernels that it calls: python jobs.py signatures.json."""

import json
import sys
from functools import partial
from pathlib import Path

import numpy as np
from numba.extending import is_jitted

import pathline
from pathline.compiled.signatures import encoded, name_of
from pathline.simulation import colonies, molecules, movies, paths, pictures, scenes, tracers, views


def jobs():
    """Name each job, and give the function that runs it."""
    rng = np.random.default_rng(0)
    truth = paths.swirling(rng, 40, 12, (127, 127))
    spots, faint = (movies.filmed(truth, (128, 128), rng, snr) for snr in (8, 2.2))
    spots[:, 9, 9] = 500  # a hot pixel
    points = paths.swirling(rng, 30, 4, (23, 47, 47))
    stack = movies.filmed(points, (48, 48, 24), rng, 10)
    bodies, rings = (
        scenes.film(scenes.Scene(shape, side=128, frames=6), rng)[0] for shape in ("fish", "ring")
    )
    cells = colonies.dividing(rng, 8, 20, (127, 127))
    picture = rng.normal(pictures.geometric(96), 10)
    rig = views.camera_arc(4)
    sightings = views.sighted(paths.swirling(rng, 60, 3, (100, 100, 100)), rig, rng).drop(columns="source")
    crowd = tracers.tracers(rng, 0.02, 4, 96)
    table = truth[["frame", "x", "y"]] + rng.normal(0, 0.1, (len(truth), 3)) * [0, 1, 1]
    return {
        "detect": partial(pathline.detect, spots),
        "detect in bytes": partial(pathline.detect, spots.clip(0, 255).astype(np.uint8)),
        "detect in floats": partial(pathline.detect, spots.astype(np.float32)),
        "detect in 3-D": partial(pathline.detect, stack),
        "detect bodies": partial(pathline.detect, bodies, objects="bodies"),
        "detect circles": partial(pathline.detect, rings, objects="circles"),
        "link": partial(pathline.link, table),
        "link by looks": partial(
            pathline.link, table.assign(size=1 + truth["particle"] % 7 + table["x"] % 0.1)
        ),
        "link and smooth": partial(pathline.link, table, smooth=True),
        "link divisions": partial(pathline.link, cells[["frame", "x", "y", "area"]], divisions=True),
        "track": partial(pathline.track, spots),
        "track faint spots": partial(pathline.track, faint),
        "track labels": partial(pathline.track, colonies.label_images(cells, (128, 128)), labels=True),
        "track a crowd in 3-D": partial(pathline.track, crowd.movies, rig=crowd.rig, dense=True),
        "denoise": partial(pathline.denoise, picture),
        "denoise a movie": partial(pathline.denoise, spots[:6, :64, :64]),
        "denoise by blocks": partial(pathline.denoise, picture, method="block"),
        "denoise by reduced update": partial(pathline.denoise, picture, method="reduced-update"),
        "fuse": partial(pathline.fuse, sightings, rig),
        "fuse by relaxation": partial(pathline.fuse, sightings, rig, method="relaxed"),
        "states": partial(pathline.states, molecules.molecules(rng, [0.02, 2.0], count=60, rates=0.05)),
    }


def kernels():
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("pathline.")]
    jitted = {value for module in modules for value in vars(module).values() if is_jitted(value)}
    return [one for one in jitted if not one.targetoptions.get("no_cpython_wrapper")]


def called_by(job):
    """Return the signatures of the kernels that a job loads from the cache.

    If it has to compile, kernels that only others call are loaded too. It is then run again.
    """
    for _ in range(2):
        for one in kernels():
            one._reset_overloads()
            one.stats.cache_misses.clear()
        job()
        if not any(one.stats.cache_misses for one in kernels()):
            break
    return {one: one.signatures for one in kernels() if one.signatures}


def reached(kernel):
    """Return a kernel and all the compiled functions that it calls."""
    found = [kernel]
    for caller in found:
        named = map(caller.py_func.__globals__.get, caller.py_func.__code__.co_names)
        found += [one for one in named if is_jitted(one) and one not in found]
    return found


def recording():
    """Return the file's text. The length of a kernel's bytecode stands for its time to compile."""
    called, signatures = {name: called_by(job) for name, job in jobs().items()}, {}
    for job in called.values():
        for kernel, own in job.items():
            signatures.setdefault(kernel, set()).update(json.dumps([*map(encoded, one)]) for one in own)

    def place(kernel):
        length = sum(len(one.py_func.__code__.co_code) for one in reached(kernel))
        return -length * len(signatures[kernel]), name_of(kernel)

    job_lines = [f'"{name}": {json.dumps(sorted(map(name_of, job)))}' for name, job in called.items()]
    lines = [
        f'"{name_of(one)}": [{", ".join(sorted(signatures[one]))}]' for one in sorted(signatures, key=place)
    ]
    head, (first, second) = (
        '"format": "pathline-signatures", "version": 1',
        map(",\n".join, (job_lines, lines)),
    )
    return f'{{{head},\n"jobs": {{\n{first}\n}},\n"kernels": {{\n{second}\n}}}}\n'


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(recording(), encoding="utf-8")
