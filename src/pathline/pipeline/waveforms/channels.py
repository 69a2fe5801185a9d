"""Recordings with their own clocks, put on one grid of time and cut into windows."""

from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from pathline.errors import PathlineError
from pathline.feedback import log
from pathline.formats.recordings.base import Recording, instant
from pathline.formats.recordings.opening import RecordingSource, open_recording
from pathline.waveforms import phasor, resample

FEWEST_SAMPLES = 256
MOST_CHANNELS = 256
# Samples read beyond each end of a window that is resampled, so that its edges are interpolated well.
MARGIN = 64
# A waveform is clipped if this share of its samples stand at its extremes.
CLIPPED_SHARE = 1e-3


class Channels:
    """The channels of all recordings, at the lowest of their rates, over the time that they share."""

    def __init__(self, recordings: list[Recording]) -> None:
        self.recordings = recordings
        self.names = _channel_names(recordings)
        self.labels = [
            f"{r.name}, channel {index + 1}," if r.channels > 1 else r.name
            for r in recordings
            for index in range(r.channels)
        ]
        self.rates = np.array([recording.rate for recording in recordings], float)
        slowest = recordings[int(self.rates.argmin())]
        self.rate, self.carrier, self.real = float(self.rates.min()), slowest.carrier, not slowest.iq
        starts = [recording.start or Fraction(0) for recording in recordings]
        self.start = max(starts)
        self.leads = np.array([float(self.start - start) for start in starts])
        remaining = np.array([recording.length for recording in recordings]) / self.rates - self.leads
        self._check_overlap(remaining)
        self.length = int(remaining.min() * self.rate + 1e-6)
        self.retunings = [self._retuning(recording) for recording in recordings]
        self._warned: set[str] = set()

    def window(self, first: int, count: int) -> list[np.ndarray | None]:
        """Return each channel's complex waveform, analytic if it was real; None where it is silent."""
        waves: list[np.ndarray | None] = []
        for recording, rate, lead, retuning in zip(
            self.recordings, self.rates, self.leads, self.retunings, strict=True
        ):
            step = rate / self.rate
            place = round(lead * rate + first * step, 6)
            margin = 0 if step == 1 and place == int(place) else int(MARGIN * step)
            low, high = max(int(place) - margin, 0), min(int(place + count * step) + margin, recording.length)
            for samples in recording.read(low, high).T:
                if not self._is_sound(samples, self.labels[len(waves)]):
                    waves.append(None)
                    continue
                samples = samples - samples.mean()
                if retuning:
                    samples = samples * phasor(retuning / rate, len(samples), low)
                waves.append(resample(samples, place - low, step, count))
        return waves

    def _is_sound(self, samples: np.ndarray, label: str) -> bool:
        if not np.abs(samples).max() < 1e60:
            raise PathlineError(f"{label} has samples that are not finite numbers; replace them with 0.")
        if (samples == samples[0]).all():
            return False
        if label not in self._warned and (share := _clipped_share(samples)) > CLIPPED_SHARE:
            self._warned.add(label)
            log.warning(
                f"{label} is clipped: {share:.1%} of its samples are at its limits, which weakens peaks "
                "and may add false ones; record with less gain."
            )
        return True

    def _check_overlap(self, remaining: np.ndarray) -> None:
        for recording, rate in zip(self.recordings, self.rates, strict=True):
            if recording.length / rate * self.rate < FEWEST_SAMPLES:
                raise PathlineError(
                    f"{recording.name} is too short: {recording.length} samples, where at least "
                    f"{FEWEST_SAMPLES * rate / self.rate:.0f} are needed; record for longer."
                )
        early, late = self.recordings[remaining.argmin()].name, self.recordings[self.leads.argmin()].name
        if remaining.min() <= 0:
            raise PathlineError(
                f"{early} and {late} do not overlap in time: the first ends {abs(remaining.min()):.6g} s "
                "before the second starts; check their start times, or give them with --start."
            )
        if remaining.min() * self.rate < FEWEST_SAMPLES:
            raise PathlineError(
                f"{early} and {late} overlap for only {remaining.min():.3g} s, which is too short; "
                "check their start times, or record for longer."
            )

    def _retuning(self, recording: Recording) -> float:
        """Return the hertz by which a radio's samples must move to have the common centre frequency."""
        if self.real or recording.carrier is None or self.carrier is None:
            return 0.0
        apart = recording.carrier - self.carrier
        if abs(apart) >= (self.rate + (recording.rate or 0)) / 2:
            raise PathlineError(
                f"{recording.name} is tuned {abs(apart):.6g} Hz from the others, so their bands do not "
                "overlap; tune the receivers alike."
            )
        return apart


def open_channels(
    sources: RecordingSource | Sequence[RecordingSource], rate: Any, start: Any, iq: bool
) -> Channels:
    """Open the recordings. `rate` and `start`, one for all or one each, override what the files say."""
    listed = [sources] if isinstance(sources, str | Path | np.ndarray) else list(sources)
    recordings = [open_recording(source, f"array {index + 1}", iq) for index, source in enumerate(listed)]
    count = sum(recording.channels for recording in recordings)
    if not 2 <= count <= MOST_CHANNELS:
        raise PathlineError(
            f"{recordings[0].name if recordings else 'The input'}: there are {count} channel(s) in all; "
            f"give from 2 to {MOST_CHANNELS}, in one recording or several."
        )
    rates, starts = (_each(value, len(listed), name) for value, name in ((rate, "rate"), (start, "start")))
    recordings = [_overridden(*given) for given in zip(recordings, rates, starts, strict=True)]
    for has, what, cure in (
        ([r.iq for r in recordings], "is I/Q", "give recordings of one kind, or --iq if both are I/Q"),
        ([r.start is not None for r in recordings], "is time-stamped", "give each a time with --start"),
    ):
        if any(has) and not all(has):
            one, other = recordings[has.index(True)].name, recordings[has.index(False)].name
            raise PathlineError(f"{one} {what}, but {other} is not; {cure}.")
    if len(recordings) > 1 and recordings[0].start is None:
        log.info("The recordings carry no start times, so they are taken to start together.")
    return Channels(recordings)


def _each(value: Any, count: int, name: str) -> list:
    values = [value] if np.ndim(value) == 0 else list(value)
    if len(values) not in (1, count):
        raise PathlineError(
            f"There are {len(values)} values of {name} for {count} recordings; give one each."
        )
    return values * (count // len(values))


def _overridden(recording: Recording, rate: float | None, start: object) -> Recording:
    rate = recording.rate if rate is None else rate
    if rate is None:
        raise PathlineError(f"{recording.name} does not state its sample rate; give it with --rate.")
    if not 1e-9 < rate < 1e15:
        raise PathlineError(f"{recording.name}: the sample rate is {rate}; give hertz, above 0.")
    return recording._replace(
        rate=rate, start=recording.start if start is None else instant(start, recording.name)
    )


def _channel_names(recordings: list[Recording]) -> list[str]:
    stems = [Path(recording.name).stem for recording in recordings]
    if len(set(stems)) < len(stems):
        stems = [recording.name for recording in recordings]
    if len(set(stems)) < len(stems):
        stems = [f"{stem} ({index + 1})" for index, stem in enumerate(stems)]
    return [
        f"{stem}:{index + 1}" if recording.channels > 1 else stem
        for stem, recording in zip(stems, recordings, strict=True)
        for index in range(recording.channels)
    ]


def _clipped_share(samples: np.ndarray) -> float:
    """Return the share of samples at the extremes, if more are there than at the next level within."""
    values = np.concatenate([samples.real, samples.imag]) if np.iscomplexobj(samples) else samples
    share = 0.0
    for side in (values, -values):
        top = side == side.max()
        rest = side[~top]
        if top.sum() > 2 and top.sum() > 2 * (rest == rest.max(initial=-np.inf)).sum():
            share += top.mean()
    return share
