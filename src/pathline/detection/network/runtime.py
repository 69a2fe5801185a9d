"""Runs the shipped networks. ONNX Runtime is imported only when one is needed."""

import threading
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

WEIGHTS = Path(__file__).with_name("weights")
MULTIPLE = 16  # of which the U-Net's input must be, along each side
TILE = 1280  # pixels; a larger picture is read in tiles, which bounds the memory
MARGIN = 96  # pixels that a tile is given on each side: all that an output pixel can see
STRIDES = 2, 2, 4  # of the maps, the fine features and the coarse features

_loading = threading.Lock()


class Maps(NamedTuple):
    """The U-Net's answer. A cell covers 2 x 2 pixels of its input."""

    centre: np.ndarray  # the logit of an object's centre
    inside: np.ndarray  # the logit of being inside one
    across: np.ndarray  # the way to that object's centre, in WAY_UNIT
    down: np.ndarray
    size: np.ndarray  # the logarithm of its size over USUAL_SIZE
    spot: np.ndarray  # the logit of its being a Gaussian spot


WAY_UNIT = 8.0  # pixels
USUAL_SIZE = 10.0  # pixels; the size of an object is the cube root of its length times its width squared


@cache
def _session(name: str) -> Any:
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    # Frames are spread over the threads, so each has one; and the result cannot depend on their number.
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 3
    model = (WEIGHTS / f"{name}.onnx").read_bytes()
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])


def run(name: str, outputs: list[str] | None = None, **given: np.ndarray) -> list[np.ndarray]:
    """Run the network with this name."""
    with _loading:
        session = _session(name)
    return session.run(
        outputs, {key: np.ascontiguousarray(value, np.float32) for key, value in given.items()}
    )


def _tiles(side: int) -> list[tuple[int, int]]:
    step = side if side <= TILE + 2 * MARGIN else TILE
    return [(start, min(start + step, side)) for start in range(0, side, step)]


def unet(given: np.ndarray, features: bool = False) -> list[np.ndarray]:
    """Give the maps for an input (channels, y, x), and if asked the fine and the coarse features."""
    names, shape = ["maps", "fine", "coarse"][: 3 if features else 1], given.shape[1:]
    if any(extra := [-side % MULTIPLE for side in shape]):
        given = np.pad(given, [(0, 0), (0, extra[0]), (0, extra[1])])
    whole: list[np.ndarray] = []
    for (top, bottom), (left, right) in product(*map(_tiles, given.shape[1:])):
        y, x = max(top - MARGIN, 0), max(left - MARGIN, 0)
        parts = [
            part[0]
            for part in run("unet", names, given=given[None, :, y : bottom + MARGIN, x : right + MARGIN])
        ]
        if (bottom - top, right - left) == given.shape[1:]:
            whole = parts
            break
        for k, (part, n) in enumerate(zip(parts, STRIDES, strict=False)):
            if k == len(whole):
                whole.append(np.empty((len(part), given.shape[1] // n, given.shape[2] // n), np.float32))
            core = part[:, (top - y) // n : (bottom - y) // n, (left - x) // n : (right - x) // n]
            whole[k][:, top // n : bottom // n, left // n : right // n] = core
    return [
        part[:, : -(-shape[0] // n), : -(-shape[1] // n)] for part, n in zip(whole, STRIDES, strict=False)
    ]
