"""What users rely on from one release to the next: names, flags, stored files and limits."""

import inspect
import os
import shutil
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from typer.main import get_command

import pathline
from pathline.cli.app import build

STORED = Path(__file__).parent / "stored"


def surface():
    """A line for each public name with its arguments, each public method, and each command with its flags."""

    def arguments(function):
        parameters = inspect.signature(function).parameters.values()
        return " ".join("*" * (p.kind is p.KEYWORD_ONLY) + p.name for p in parameters if p.name[0] != "_")

    lines = []
    for name in sorted(set(pathline.__all__) - {"PathlineError"}):
        lines.append(f"{name}: {arguments(public := getattr(pathline, name))}")
        members = vars(public).items() if inspect.isclass(public) else ()
        lines += [f"{name}.{n}: {arguments(m)}" for n, m in members if n[0] != "_" and inspect.isfunction(m)]
    for name, command in get_command(build()).commands.items():
        flags = [flag for p in command.params for flag in p.opts + p.secondary_opts if flag[0] == "-"]
        lines.append(f"pathline {name}: {' '.join(flags)}")
    return [line.strip() for line in lines]


def test_the_public_surface_is_the_listed_one():
    """Add to the list when something is added. Never take anything out of it."""
    assert surface() == (STORED / "surface.txt").read_text().splitlines()


@pytest.mark.parametrize("model", ["model-1.json", "model-2.json"])
def test_a_stored_model_and_corrections_open(model):
    tracks = pathline.link(STORED / "tracks-1.csv", model=STORED / model)
    assert tracks.attrs["pathline"]["drift"] == pytest.approx({"x": 2, "y": 0})
    assert tracks.particle.tolist() == [0, 1] * 6
    again = pathline.link(tracks, model=STORED / model, corrections=STORED / "corrections-1.json")
    assert again.particle[4] == again.particle[7] != again.particle[6]
    assert again.particle[9] != again.particle[11]


def test_stored_corrections_of_later_versions_open():
    divided = pathline.correct(STORED / "tracks-1.csv", STORED / "corrections-2.json")
    assert divided.parent[6] == divided.parent[7] == divided.particle[4]
    edited = pathline.correct(STORED / "tracks-1.csv", STORED / "corrections-3.json")
    assert edited.frame.tolist() == [0, 1, 3, 4, 5, 6] and edited.added.tolist() == [False] * 5 + [True]
    assert edited.particle.nunique() == 1


def test_a_stored_rig_opens():
    sightings = {"sensor": ["west", "east", "camera"], "frame": 0, "tag": "a"}
    sightings |= {
        "azimuth": [45, 315, None],
        "elevation": [0, 0, None],
        "x": [None, None, 512],
        "y": [None, None, 512],
    }
    point = pathline.fuse(sightings, STORED / "rig-1.json")
    np.testing.assert_allclose(point[["x", "y", "z"]], [[0, 50, 0]], atol=1e-6)


def capped(*words):
    """Run the command line with its data held to 2 GB."""
    script = "import resource; resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))\n"
    script += "from pathline.cli.app import main; main()"
    environment = os.environ | {"PATHLINE_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    return subprocess.run(
        [sys.executable, "-c", script, *words], capture_output=True, text=True, env=environment
    )


def huge_picture(path):
    tifffile.imwrite(path, np.zeros((8, 8), np.uint8), compression="zlib", metadata=None)
    with tifffile.TiffFile(path) as file:
        places = [
            file.pages[0].tags[name].valueoffset for name in ("ImageWidth", "ImageLength", "RowsPerStrip")
        ]
    content = bytearray(path.read_bytes())
    for place in places:
        content[place : place + 4] = struct.pack("<I", 60_000)
    path.write_bytes(content)


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits on memory")
@pytest.mark.parametrize(
    ("command", "name", "content", "status", "words"),
    [
        ("track", "in.tif", None, 2, "limit"),
        ("link", "in.xml", "<root>" + "<a>" * 10**5, 2, "in.xml"),
        ("link", "in.csv", "frame,x,y\n0,1,1\n1e30,1,1\n", 2, "frame"),
        ("link", "in.csv", f"frame,x,y\n0,1,1\n1,2,1\n2,3,1\n2,1e15,1\n{10**12},1,1\n", 0, "1 track and"),
    ],
    ids=["picture", "nesting", "frame", "far but allowed"],
)
def test_limits_hold_in_little_memory(tmp_path, command, name, content, status, words):
    huge_picture(tmp_path / name) if content is None else (tmp_path / name).write_text(content)
    run = capped(command, tmp_path / name, "-o", tmp_path / "out.csv")
    assert (run.returncode, words in run.stderr, "memory" in run.stderr.split(name)[-1]) == (
        status,
        True,
        False,
    )


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    shutil.copytree(
        Path(pathline.__file__).parent, tmp_path / "pathline", ignore=shutil.ignore_patterns("__py*")
    )
    # Files in the folders' places stop even root from writing there.
    (blocked := tmp_path / "pathline" / "compiled" / "__pycache__").touch()
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    environment |= dict.fromkeys(["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"], str(blocked))
    environment["PATHLINE_THREADS"] = "1"
    script = "import numpy as np; from pathline.assignment import matching as m; one = np.zeros(1, int)\n"
    script += "print(m.best_matching(one, one, one - 1.0), len(m.match_rows.stats.cache_misses))"
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=tmp_path, env=environment
    )
    assert run.stdout == "[0] 1\n"
