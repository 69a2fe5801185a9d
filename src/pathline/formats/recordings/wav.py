"""Reads sound files, with the start times and I/Q marks that recorders add to WAV."""

import re
import struct
import tempfile
from collections.abc import Iterator
from datetime import UTC, datetime
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile

from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.recordings.base import Recording, from_array, paired

WEEK = 7 * 86400
GPS_EPOCH = 315964800  # 1980-01-06, in seconds since 1970
GPS_AHEAD_OF_UTC = 18  # leap seconds, since 2017
NO_GPS_FIX = 255
# A KiwiSDR's true rate is within 0.02 % of its nominal one; a stamp further off than this is a jump.
RATE_TOLERANCE = 2e-3
LEADING_CHUNKS = 64


def open_sound(path: Path, iq: bool) -> Recording:
    """Open a file that libsndfile reads, or a KiwiSDR recording, which it does not."""
    with path.open("rb") as file:
        head = {}
        for _, (tag, size) in zip(range(LEADING_CHUNKS), _chunks(file), strict=False):
            head[tag] = file.read(min(size, 1024))
        if b"kiwi" in head:
            return _open_kiwi(path, file, head.get(b"fmt ", b""))
    try:
        info = soundfile.info(path)
    except soundfile.SoundFileError as error:
        raise PathlineError(
            f"{path} is not a recording that can be read; give WAV, SigMF or .npy."
        ) from error

    def read(first: int, stop: int) -> np.ndarray:
        try:
            samples = soundfile.read(path, start=first, stop=stop, always_2d=True)[0]
        except soundfile.SoundFileError as error:
            raise PathlineError(f"{path} is damaged after sample {first}; copy it again.") from error
        if len(samples) < stop - first:
            raise PathlineError(f"{path} ends before its header says; copy it again.")
        return samples

    recording = Recording(str(path), info.frames, info.channels, False, read)
    if info.format == "MP3" and info.frames:
        recording = from_array(_decoded(path, info.frames, info.channels), str(path), False, True)
    recording = recording._replace(rate=float(info.samplerate))
    recording = recording._replace(start=_broadcast_start(head.get(b"bext", b""), info.samplerate))
    radio = head.get(b"auxi", b"")
    # The chunk of SpectraVue, SDR# and HDSDR: two Windows times, then the centre frequency.
    if len(radio) >= 36 and not radio.startswith((b"<", b"\xff\xfe")):
        year, month, _, day, hour, minute, second, milli, carrier = struct.unpack_from("<8H16xI", radio)
        date = _seconds(year, month, day, hour, minute, second)
        start = None if date is None else date + Fraction(milli, 1000)
        recording = recording._replace(start=start, carrier=float(carrier) or None)
    marked = info.channels == 2 and (radio or re.search(r"[_.-]iq$", path.stem, re.IGNORECASE))
    return paired(recording) if iq or marked else recording


def _decoded(path: Path, frames: int, channels: int) -> np.ndarray:
    """Decode all samples to disk. An MP3 frame borrows bits from earlier ones, which a seek would lose."""
    with tempfile.TemporaryFile() as file:
        samples = np.memmap(file, np.float32, "w+", shape=(frames, channels))
    try:
        return soundfile.read(path, out=samples)[0]
    except soundfile.SoundFileError as error:
        raise PathlineError(f"{path} is damaged; copy it again.") from error


def _chunks(file: BinaryIO) -> Iterator[tuple[bytes, int]]:
    """Yield each RIFF chunk's tag and size, with the file placed at its content."""
    end = file.seek(0, 2)
    file.seek(0)
    place = 12 if file.read(4) in (b"RIFF", b"RF64") else end
    while place + 8 <= end:
        file.seek(place)
        tag, size = struct.unpack("<4sI", file.read(8))
        yield tag, min(size, end - place - 8)
        place += 8 + size + size % 2


def _seconds(year: int, month: int, day: int, hour: int = 0, minute: int = 0, second: int = 0) -> int | None:
    try:
        return int(datetime(year, month, day, hour, minute, second, tzinfo=UTC).timestamp())
    except ValueError:
        return None


def _broadcast_start(chunk: bytes, rate: int) -> Fraction | None:
    """Read Broadcast WAV's count of samples since midnight (EBU Tech 3285). Most editors leave it at 0."""
    since_midnight = int.from_bytes(chunk[338:346], "little")
    if not since_midnight:
        return None
    date = re.fullmatch(rb"(\d{4})\D(\d\d)\D(\d\d)", chunk[320:330])
    return Fraction(since_midnight, rate) + ((_seconds(*map(int, date.groups())) if date else 0) or 0)


def _open_kiwi(path: Path, file: BinaryIO, form: bytes) -> Recording:
    """Read blocks of 16-bit I/Q, each after a chunk with the GPS time of its first sample."""
    _, channels, nominal, bits = struct.unpack_from("<HHI6xH", form.ljust(16, b"\0"))
    stamps, blocks, stamp = [], [], None
    for tag, size in _chunks(file):
        if tag == b"kiwi" and size >= 10:
            stamp = struct.unpack("<BxII", file.read(10))
        elif tag == b"data" and stamp and size >= 4:
            stamps.append(stamp)
            blocks.append(np.frombuffer(file.read(size - size % 4), "<i2").reshape(-1, 2))
    if (channels, bits) != (2, 16) or not nominal or not blocks:
        raise PathlineError(f"{path} is not a KiwiSDR recording of 16-bit I/Q; record it with -m iq.")
    age, second, nanosecond = np.array(stamps, np.int64).T
    if (age == NO_GPS_FIX).all() or not second.any():
        log.warning(f"{path} has no GPS fix, so its start time is unknown.")
        return from_array(np.concatenate(blocks), str(path), True, True)._replace(rate=float(nominal))
    base = int(second[len(second) // 2])
    times = (second - base + WEEK // 2) % WEEK - WEEK // 2 + nanosecond * 1e-9
    samples, rate, start = _placed_by_stamps(path, blocks, times, nominal)
    recording = from_array(samples, str(path), True, True)
    return _with_kiwi_name(recording._replace(rate=rate, start=base + Fraction(start)), path.name)


def _placed_by_stamps(
    path: Path, blocks: list[np.ndarray], times: np.ndarray, nominal: int
) -> tuple[np.ndarray, float, float]:
    """Return the samples, their true rate and their start.

    Stale blocks are dropped, and lost ones are zeros.
    """
    lengths = np.array([len(block) for block in blocks])
    steady = np.abs(np.diff(times) * nominal / lengths[:-1] - 1) < RATE_TOLERANCE
    if steady.sum() < max(2, len(steady) / 2):
        raise PathlineError(f"{path} has too few sound GPS time stamps; record it again, for longer.")
    rate = lengths[:-1][steady].sum() / np.diff(times)[steady].sum()
    good = np.flatnonzero(np.append(steady, False) | np.append(False, steady))
    places = np.append(0, np.cumsum(np.rint(np.diff(times[good]) * rate))).astype(np.int64)
    if (np.diff(places) <= 0).any() or places[-1] > 2 * lengths.sum():
        raise PathlineError(f"{path}: its GPS time stamps jump; record it again.")
    samples = np.zeros(((places + lengths[good]).max(), 2), np.int16)
    for place, index in zip(places, good, strict=True):
        samples[place : place + lengths[index]] = blocks[index]
    if (lost := len(samples) - lengths[good].sum()) > 0:
        log.warning(f"{path} lost {lost / rate:.3g} s on the way; the gaps count as silence.")
    period, start = np.polyfit(places, times[good], 1)
    return samples, float(1 / period), float(start)


def _with_kiwi_name(recording: Recording, name: str) -> Recording:
    """Add the GPS week and the tuning from the file's name; the stamps give only the week's second."""
    found = re.match(r"(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)Z_(\d+)", name)
    date = _seconds(*map(int, found.groups()[:6])) if found else None
    if not found or date is None or recording.start is None:
        return recording
    start = recording.start + GPS_EPOCH - GPS_AHEAD_OF_UTC
    return recording._replace(start=start + round((date - start) / WEEK) * WEEK, carrier=float(found[7]))
