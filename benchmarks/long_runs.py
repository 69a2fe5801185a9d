"""Long runs, on Linux with 10 GB of disk: python benchmarks/long_runs.py [frames rows lineages workers]"""

import filecmp
import os
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import tifffile
from common import print_table

from pathline.cli.app import main as command_line
from pathline.execution.workers import DaskWorkers, _nothing
from pathline.formats.tables import write_chunks
from pathline.simulation.movies import filmed
from pathline.simulation.paths import observed, swirling


def measured(*words, threads=None):
    """Run a command. Returns its CPU seconds and its peak megabytes."""
    # A small go-between starts it, because a child's peak counts the memory of the process that forked it.
    script = "import os, subprocess, sys; _, code, use = os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0)\n"
    script += "print(use.ru_utime + use.ru_stime, use.ru_maxrss / 1024); sys.exit(code > 0)"
    environment = os.environ | ({"PATHLINE_THREADS": str(threads)} if threads else {})
    command = [sys.executable, "-c", script, Path(sys.executable).with_name("pathline"), *map(str, words)]
    run = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True)
    return dict(zip(("CPU seconds", "peak MB"), (round(float(n)) for n in run.stdout.split()), strict=True))


def movie(folder, length, side=512):
    """500 spots to 512 x 512 pixels at a signal-to-noise ratio of 4: 100 frames, played to and fro."""
    if not (path := folder / f"{length}-{side}.tif").exists():
        rng, shape = np.random.default_rng(0), (side, side)
        paths = swirling(rng, 500 * side**2 // 512**2, 101, (side - 1, side - 1))
        clip = filmed(paths, shape, rng, 4).astype(np.uint8)
        played = (clip[abs((frame + 100) % 200 - 100)] for frame in range(length))
        tifffile.imwrite(path, played, shape=(length, *shape), dtype=np.uint8, metadata={"axes": "TYX"})
    return path


def frames(folder):
    table = []
    for command, output, lengths in (
        ("track", "{}.csv", (1000, 10_000)),
        ("report", "out.html", (1000, 10_000)),
        ("detect", "out.csv", (1000, 10_000)),
        ("denoise --method reduced-update", "out.tif", (1000, 3000)),
    ):
        for length in lengths:
            source = folder / f"{length}.csv" if command == "report" else movie(folder, length)
            use = measured(*command.split(), source, "-o", folder / output.format(length))
            table.append({"command": command, "frames": f"{length:,}"} | use)
    print_table(table)


def spots(folder, count, length):
    """So many particles for so many frames, in a flow that is played to and fro."""
    rng, side = np.random.default_rng(0), 20 * count**0.5
    clip = [table for _, table in swirling(rng, count, 101, (side, side), eddy=0.1).groupby("frame")]

    def chunks():
        for start in range(0, length, 50):
            played = (clip[abs((f + 100) % 200 - 100)].assign(frame=f) for f in range(start, start + 50))
            yield observed(pd.concat(played), rng).drop(columns="particle").round(3)

    write_chunks(chunks(), folder / "spots.csv")
    return folder / "spots.csv"


def rows(folder):
    use = measured("link", spots(folder, 10_000, 2000), "-o", folder / "tracks.csv")
    print_table([{"spots": "20 million"} | use])


def lineages(folder):
    print_table(
        [
            {"spots": f"{1000 * length:,}"}
            | measured("link", spots(folder, 1000, length), "-o", folder / "tracks.csv", "--divisions")
            for length in (300, 900)
        ]
    )


def cpu_seconds():
    """Of this process, and of its children that have ended."""
    used = os.times()
    return np.array([time.process_time(), used.children_user + used.children_system])


def timed(work, block):
    """Starting Numba is left out, since all workers do that at once."""
    _nothing()
    start = time.process_time()
    return work(block), time.process_time() - start


@contextmanager
def lone_blocks():
    """Collects the CPU seconds of the blocks that one worker does alone, by their function's name."""
    seconds, started = {}, DaskWorkers.started

    def timing(self, work, block):
        wait = started(self, partial(timed, work), block)

        def result():
            value, seconds[getattr(work, "func", work).__name__] = wait()
            return value

        return result

    with patch.object(DaskWorkers, "started", timing):
        yield seconds


def on_workers(words, output):
    """With workers, the calling process does only serial work. It also runs Dask's scheduler."""
    before = cpu_seconds()
    with lone_blocks() as alone, suppress(SystemExit):
        command_line([*words, output, "--workers", "2"])
    caller, others = cpu_seconds() - before
    return {
        "workers": others,
        "caller": caller,
        "serial share": f"{caller / (caller + others):.1%}",
        "one worker, while the others wait": (waited := alone["_chosen"] + alone["_look"]),
        "share with that": f"{(caller + waited) / (caller + others):.1%}",
        "one worker, beside the others": alone["_learned"] + alone["_suggestions"],
    }


def workers(folder, length=10_000):
    import distributed  # noqa: F401  # importing is left out of the times

    import pathline.pipeline.tracking.written  # noqa: F401

    words, table = ["track", str(movie(folder, length, 256)), "-o"], []
    measured(*words, folder / "one.csv", threads=1)
    # This name for the folder leads nowhere in another process, as on a machine that does not mount it.
    private = f"/proc/self/fd/{os.dup2(os.open(folder, os.O_RDONLY), 999, inheritable=False)}"
    for seen, path in (("yes", folder), ("no", private)):
        row = {"workers see the output's folder": seen} | on_workers(words, f"{path}/two.csv")
        same = filecmp.cmp(folder / "one.csv", folder / "two.csv", shallow=False)
        table.append(row | {"same file as one process": same})
        (folder / "two.csv").unlink()
    print_table(table)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for part in (frames, rows, lineages, workers):
            if part.__name__ in sys.argv or len(sys.argv) == 1:
                part(Path(scratch))
