"""Long runs, on Linux with 10 GB of disk: python benchmarks/long_runs.py [frames rows workers]"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import tifffile
from common import print_table

import pathline
from pathline.formats.tables import write_chunks
from pathline.simulation.movies import filmed
from pathline.simulation.paths import observed, swirling


def measured(*words, threads=None):
    """Run a command. Returns its seconds and its peak megabytes."""
    # A small go-between starts it, because a child's peak counts the memory of the process that forked it.
    script = "import os, subprocess, sys; _, code, use = os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0)\n"
    script += "print(use.ru_maxrss / 1024); sys.exit(code > 0)"
    environment = os.environ | ({"PATHLINE_THREADS": str(threads)} if threads else {})
    command = [sys.executable, "-c", script, Path(sys.executable).with_name("pathline"), *map(str, words)]
    start = time.perf_counter()
    run = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True)
    return time.perf_counter() - start, float(run.stdout)


def movie(folder, length):
    """500 spots in 512 x 512 pixels at a signal-to-noise ratio of 4: 100 frames, played to and fro."""
    if not (path := folder / f"{length}.tif").exists():
        rng = np.random.default_rng(0)
        clip = filmed(swirling(rng, 500, 101, (511, 511)), (512, 512), rng, 4).astype(np.uint8)
        played = (clip[abs((frame + 100) % 200 - 100)] for frame in range(length))
        tifffile.imwrite(path, played, shape=(length, 512, 512), dtype=np.uint8, metadata={"axes": "TYX"})
    return path


def frames(folder):
    table = []
    for command, output in (
        ("track", "out.csv"),
        ("detect", "out.csv"),
        ("denoise --method reduced-update", "out.tif"),
    ):
        for length in (1000, 10_000):
            seconds, megabytes = measured(*command.split(), movie(folder, length), "-o", folder / output)
            table.append(
                {
                    "command": command,
                    "frames": f"{length:,}",
                    "seconds": round(seconds),
                    "peak MB": round(megabytes),
                }
            )
    print_table(table)


def rows(folder):
    """Ten thousand particles for 2,000 frames, in a flow that is played to and fro."""
    rng = np.random.default_rng(0)
    clip = [table for _, table in swirling(rng, 10_000, 101, (2000, 2000), eddy=0.1).groupby("frame")]

    def chunks():
        for start in range(0, 2000, 50):
            played = (clip[abs((f + 100) % 200 - 100)].assign(frame=f) for f in range(start, start + 50))
            yield observed(pd.concat(played), rng).drop(columns="particle").round(3)

    write_chunks(chunks(), folder / "spots.csv")
    seconds, megabytes = measured("link", folder / "spots.csv", "-o", folder / "tracks.csv")
    print_table([{"spots": "20 million", "seconds": round(seconds), "peak MB": round(megabytes)}])


def workers(folder):
    """With workers, the calling process does only the serial work, so its CPU time is that share."""
    table, outputs = [], []
    for name, options, threads in (("one thread", [], 1), ("two workers", ["--workers", 2], None)):
        outputs.append(output := folder / f"{len(outputs)}.csv")
        seconds, _ = measured("track", movie(folder, 10_000), "-o", output, *options, threads=threads)
        table.append(
            {"run": name, "seconds": seconds, "same file": output.read_bytes() == outputs[0].read_bytes()}
        )
    with pathline.cluster(workers=2):
        start = time.process_time()
        pathline.write_table(pathline.track(movie(folder, 10_000)), folder / "tracks.csv")
        table[-1]["serial seconds"] = time.process_time() - start
    print_table(table)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for part in (frames, rows, workers):
            if part.__name__ in sys.argv or len(sys.argv) == 1:
                part(Path(scratch))
