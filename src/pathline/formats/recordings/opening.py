"""Opens recordings of waveforms: WAV (sound, I/Q, KiwiSDR), SigMF and NumPy arrays."""

import json
import re
from fractions import Fraction
from pathlib import Path

import numpy as np

from pathline.errors import PathlineError
from pathline.formats.recordings.base import Recording, from_array, instant
from pathline.formats.recordings.wav import open_sound

RecordingSource = str | Path | np.ndarray
SIGMF_TYPE = re.compile(r"([cr])(f32|f64|[iu](?:8|16|32))(_le|_be)?")
LARGEST_METADATA = 1 << 26


def open_recording(source: RecordingSource, label: str = "array", iq: bool = False) -> Recording:
    """Open a recording, whose samples are read only when asked for. `label` names an array.

    With `iq`, real channels are taken in pairs, as I and Q; files that say so themselves need no help.
    """
    if not isinstance(source, str | Path):
        return from_array(np.asarray(source), label, iq)
    path = Path(source)
    try:
        if path.suffix.lower() in (".sigmf-meta", ".sigmf-data"):
            return _open_sigmf(path)
        if path.suffix.lower() == ".npy":
            return _open_npy(path, iq)
        return open_sound(path, iq)
    except OSError as error:
        raise PathlineError(
            f"{error.filename or path} cannot be read: {error.strerror or error}; check the name."
        ) from error


def files_of(source: str | Path) -> list[Path]:
    """Return the files that a recording is kept in."""
    path = Path(source)
    if path.suffix.lower() in (".sigmf-meta", ".sigmf-data"):
        return [path.with_suffix(".sigmf-meta"), path.with_suffix(".sigmf-data")]
    return [path]


def _open_npy(path: Path, iq: bool) -> Recording:
    try:
        samples = np.lib.format.open_memmap(path, mode="r")
    except OSError:
        raise
    except Exception as error:  # NumPy's header parser raises half a dozen kinds.
        raise PathlineError(f"{path} is not a whole .npy array of numbers; save it again.") from error
    return from_array(samples, str(path), iq)


def _open_sigmf(path: Path) -> Recording:
    meta, data = files_of(path)
    if meta.stat().st_size > LARGEST_METADATA:
        raise PathlineError(f"{meta} is over {LARGEST_METADATA >> 20} MB; remove its annotations.")
    try:
        content = json.loads(meta.read_bytes())
        return _sigmf_recording(data, content["global"], content.get("captures") or [{}])
    except KeyError as error:
        raise PathlineError(f"{meta} lacks the SigMF field {error}; add it.") from error
    except (ValueError, TypeError, AttributeError, ArithmeticError, RecursionError) as error:
        raise PathlineError(f"{meta} is not valid SigMF metadata ({error}); correct it.") from error


def _sigmf_recording(data: Path, fields: dict, captures: list[dict]) -> Recording:
    kind = SIGMF_TYPE.fullmatch(fields["core:datatype"])
    if not kind:
        raise ValueError(f"unknown core:datatype {fields['core:datatype']!r}")
    dtype = np.dtype(f"{'>' if kind[3] == '_be' else '<'}{kind[2][0]}{int(kind[2][1:]) // 8}")
    columns = int(fields.get("core:num_channels", 1)) * (2 if kind[1] == "c" else 1)
    rate = float(fields["core:sample_rate"]) if "core:sample_rate" in fields else None
    if columns < 1 or (rate is not None and not 0 < rate < np.inf):
        raise ValueError("the sample rate and the number of channels must be above 0")
    if "core:dataset" in fields:
        data = data.with_name(Path(fields["core:dataset"]).name)
    header = int(captures[0].get("core:header_bytes", 0))
    size = data.stat().st_size - header - int(fields.get("core:trailing_bytes", 0))
    count = size // (columns * dtype.itemsize)
    if count < 1:
        raise PathlineError(f"{data} is too short: it holds no samples; record again.")
    samples = np.memmap(data, dtype, "r", header, (count, columns))
    recording = from_array(samples, str(data), kind[1] == "c", columns_are_channels=True)
    start, carrier = _sigmf_timing(data, captures, rate, int(fields.get("core:offset", 0)))
    return recording._replace(rate=rate, start=start, carrier=carrier)


def _sigmf_timing(
    data: Path, captures: list[dict], rate: float | None, offset: int
) -> tuple[Fraction | None, float | None]:
    """Return the time of the first sample, and the centre frequency.

    All captures must be one unbroken stream.
    """
    carriers = {float(capture["core:frequency"]) for capture in captures if "core:frequency" in capture}
    starts = [
        instant(capture["core:datetime"], str(data))
        - max(int(capture.get("core:sample_start", 0)) - offset, 0) / Fraction(rate or 1)
        for capture in captures
        if "core:datetime" in capture
    ]
    broken = bool(rate and starts and (max(starts) - min(starts)) * rate > 1)
    if len(carriers) > 1 or broken or any(capture.get("core:header_bytes") for capture in captures[1:]):
        raise PathlineError(f"{data} is retuned or interrupted between its captures; save one capture alone.")
    if not np.isfinite(list(carriers)).all():
        raise ValueError("core:frequency is not a number")
    return starts[0] if starts else None, carriers.pop() if carriers else None
