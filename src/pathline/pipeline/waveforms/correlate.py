"""`correlate`: from waveforms to delays and Doppler shifts, and on to directions or positions."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pathline.errors import PathlineError
from pathline.feedback import log, progress
from pathline.formats.recordings.opening import RecordingSource
from pathline.formats.tables import TableSource
from pathline.pipeline.waveforms.channels import FEWEST_SAMPLES, Channels, open_channels
from pathline.pipeline.waveforms.locating import Site, Window, locate_sources, open_site
from pathline.threads import thread_map
from pathline.waveforms import (
    WEIGHTINGS,
    ArraySearch,
    DelaySearch,
    Detection,
    PairResult,
    Source,
    Surface,
    Tdoa,
    band_passed,
    correlate_pair,
    find_sources,
    merged,
    plan_search,
    short_sounds,
    surface_cells,
)

# These bound the memory: about 0.6 GB for each thread at either limit.
LONGEST_WINDOW = 1 << 20
MOST_CELLS = 1 << 23
MOST_SAMPLES_AT_ONCE = 1 << 25
# Delays are searched this far beyond what the geometry allows, as a share and in samples.
GEOMETRY_SLACK = (1.1, 2)
# Below this time-bandwidth product the threshold is so near 1 that hardly anything can be found.
LEAST_TIME_BANDWIDTH = 30
# A band needs this many bins of the window's spectrum to give any peak.
FEWEST_BINS = 8
COLUMNS = Tdoa._fields[2 : Tdoa._fields.index("power")]


class SurfaceView(NamedTuple):
    """A surface for the eye, in seconds and hertz, with what was found on it."""

    title: str
    surface: Surface
    threshold: float
    tdoas: list[Tdoa]


class Correlation(NamedTuple):
    """The detections; the located sources, if the receivers are known; and the most telling surface."""

    detections: pd.DataFrame
    located: pd.DataFrame | None
    view: SurfaceView


def correlate(
    recordings: RecordingSource | Sequence[RecordingSource],
    *,
    receivers: TableSource | np.ndarray | None = None,
    speed: float | None = None,
    locate: str = "auto",
    window: float | None = None,
    max_delay: float | None = None,
    max_doppler: float = 0.0,
    weighting: str = "ml",
    false_alarm: float = 1e-4,
    max_sources: int = 8,
    rate: float | Sequence[float] | None = None,
    start: float | str | Sequence[float | str] | None = None,
    iq: bool = False,
    carrier: float | None = None,
    band: tuple[float, float] | None = None,
    speed_error: float = 0.0,
) -> pd.DataFrame:
    """Find the sources that two or more channels share. docs/waveforms.md has the details.

    Parameters
    ----------
    recordings : path or array, or a list of them
        Sound files, SigMF or .npy; an array has a column for each channel.
    receivers : path, DataFrame or array, optional
        `x`, `y` [, `z`] or `latitude`, `longitude` [, `altitude`] of each channel, and perhaps the standard
        errors `position_error`, in that unit, and `clock_error`, in seconds.
    speed : float, optional
        The wave's, in the receivers' unit a second. It is needed with `receivers`.
    locate : {"auto", "direction", "position"}
        "auto" gives directions from a compact array and for far sources, and otherwise positions.
    window : float, optional
        The seconds in a frame; by default, all.
    max_delay, max_doppler : float
        The limits of the search, in seconds and hertz.
    weighting : {"ml", "scot", "phat", "plain"}
        Of the cross-spectrum (Knapp and Carter).
    false_alarm : float
        The chance that noise alone gives a detection at a pair, or a source at the array, in a window.
    max_sources : int
        The most in a window.
    rate, start, iq, carrier : optional
        What the recordings do not say: samples a second; the start, in seconds or ISO 8601; that real
        channels are I and Q in pairs; and the centre frequency in hertz.
    band : (float, float), optional
        The lowest and the highest frequency to use, in hertz.
    speed_error : float
        The standard error of `speed`, in its unit.

    Returns
    -------
    DataFrame
        Without `receivers`, a row for each source at each pair in each window: `frame`, `time`, `first`,
        `second`, `delay` (how much later it reaches `second`) and `doppler`, with their errors. With them, a
        row for each source: `azimuth` [, `elevation`] for `fuse`, or `x`, `y` [, `z`] for `link`, with their
        errors, the number of `receivers`, their `misfit`, and whether the answer is `ambiguous`.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=4000)
    >>> correlate([noise[7:], noise[:-7]], rate=1000)["delay"].round(4).tolist()
    [0.007]
    """
    channels = open_channels(recordings, rate, start, iq)
    site = open_site(receivers, speed, locate, channels.names, speed_error)
    found = correlate_channels(
        channels, site, window=window, max_delay=max_delay, max_doppler=max_doppler, weighting=weighting,
        false_alarm=false_alarm, max_sources=max_sources, carrier=carrier, band=band,
    )  # fmt: skip
    return found.detections if found.located is None else found.located


def correlate_channels(
    channels: Channels,
    site: Site | None,
    *,
    window: float | None,
    carrier: float | None,
    band: tuple[float, float] | None = None,
    **options: Any,
) -> Correlation:
    """Do the work of `correlate`, for channels and receivers that are already open."""
    for name, value in (("window", window), ("max_delay", options["max_delay"]), ("carrier", carrier)):
        if value is not None and not 0 < value < np.inf:
            raise PathlineError(f"{name} is {value}; give a number above 0, or leave it out.")
    count, hop = _window_samples(channels, site, window)
    searches = _searches(channels, site, count, **options)
    names = site.names if site else channels.names
    # Without its carrier, an I/Q source's frequency is known only as an offset.
    centre = 0.0 if channels.real else carrier or channels.carrier
    passed = _band(band, channels, centre or 0.0, count)
    plan = None
    if site and not site.antennas:
        longest = max(searches.values(), key=lambda search: search.max_delay)
        plan = plan_search(site.medium, longest, channels.rate, centre or 0.0)
    frames, view, widest, crowded = [], None, 0.0, 0
    for first, waves, results in _correlated(channels, searches, count, hop, passed):
        frames.append(Window((first + count / 2) / channels.rate, [], []))
        for pair, result in results:
            tdoas = [_in_units(pair, found, channels.rate, centre or 0.0) for found in result.detections]
            frames[-1].tdoas.extend(tdoas)
            widest = max(widest, result.time_bandwidth)
            if view is None or _prominence(result) > _prominence(view):
                title = f"{names[pair[1]]} against {names[pair[0]]}, at {frames[-1].time:.4g} s"
                height, delays, dopplers = result.surface
                surface = Surface(height, delays / channels.rate, dopplers * channels.rate)
                view = SurfaceView(title, surface, result.threshold, tdoas)
        if plan:
            sources, unheard = _window_sources(waves, frames[-1].tdoas, plan, searches)
            frames[-1].sources.extend(sources)
            crowded += unheard
    if crowded:
        log.warning(
            f"{crowded:,} short sound(s) were not searched; give a shorter --window, or more --max-sources."
        )
    if view is None:
        raise PathlineError(
            f"{channels.labels[0]} is silent whenever the others are not; check the recordings."
        )
    rows = [
        (index, frame.time, names[h.first], names[h.second], *(getattr(h, name) for name in COLUMNS))
        for index, frame in enumerate(frames)
        for h in frame.tdoas
    ]
    detections = pd.DataFrame(rows, columns=["frame", "time", "first", "second", *COLUMNS])
    detections = detections.astype({"frame": np.int64} | dict.fromkeys(("time", *COLUMNS), float))
    _summarise(detections, channels, searches, len(frames), count)
    if not any(frame.tdoas or frame.sources for frame in frames):
        _warn_of_nothing(widest, bool(options["max_doppler"]))
    located = locate_sources(frames, site, channels.real, carrier_known=centre is not None) if site else None
    return Correlation(detections, located, view)


def _window_sources(
    waves: dict[int, np.ndarray],
    tdoas: list[Tdoa],
    plan: ArraySearch,
    searches: dict[tuple[int, int], DelaySearch],
) -> tuple[list[Source], int]:
    """Find a window's sources, also in each short sound alone; and count the sounds that were too many."""
    whole, most, parts = find_sources(waves, tdoas, plan), plan.search.most, []
    stretches = short_sounds(waves, plan.search.max_delay) if len(waves) > 1 else []
    if len(stretches) < 2 or plan.search.max_doppler:
        return whole, 0
    # Each stretch is one more chance of a false alarm.
    search = plan.search._replace(false_alarm=plan.search.false_alarm / len(stretches), most=1)
    for stretch in stretches[:most]:
        part = {receiver: wave[stretch] for receiver, wave in waves.items()}
        own = {pair: search._replace(max_delay=each.max_delay) for pair, each in searches.items()}
        found = [
            _in_units(pair, detection, plan.rate, plan.centre)
            for pair, result in _pair_results(part, own)
            for detection in result.detections
        ]
        parts += find_sources(part, found, plan._replace(search=search))
    crossing = 2 * plan.grids[0].radius / plan.rate
    return merged(whole, parts, crossing)[:most], len(stretches[most:])


def _window_samples(channels: Channels, site: Site | None, window: float | None) -> tuple[int, int]:
    """Return the samples in a window, and from one window to the next."""
    scanning = site.antennas if site else None
    at_once = sum(r.channels * (r.rate or 0) for r in channels.recordings) / channels.rate
    longest = max(FEWEST_SAMPLES, min(LONGEST_WINDOW, int(MOST_SAMPLES_AT_ONCE / at_once)))
    window = window or (scanning.dwell if scanning else None)
    if window is None:
        count = channels.length // -(-channels.length // longest)
    else:
        count = round(min(window * channels.rate, channels.length))
    if not FEWEST_SAMPLES <= count <= longest:
        raise PathlineError(
            f"A window of {count:,} samples is too {'long' if count > longest else 'short'}; "
            f"give --window from {FEWEST_SAMPLES / channels.rate:.3g} to {longest / channels.rate:.3g} s."
        )
    # A scanning beam's windows overlap, so that one of them holds the middle of its pass over a source.
    return count, count // 2 if scanning else count


def _band(
    band: tuple[float, float] | None, channels: Channels, centre: float, count: int
) -> np.ndarray | None:
    """Return the band in cycles a sample."""
    if band is None:
        return None
    least, most = 0 if channels.real else centre - channels.rate / 2, centre + channels.rate / 2
    edges = np.clip(np.asarray(band, float), least, most) if np.shape(band) == (2,) else np.zeros(2)
    if not (edges[1] - edges[0]) * count / channels.rate >= FEWEST_BINS:
        raise PathlineError(
            f"band is {band}; give a low and a high frequency in hertz, from {least:.10g} to {most:.10g}, "
            f"at least {FEWEST_BINS * channels.rate / count:.3g} apart."
        )
    return (edges - centre) / channels.rate


def _searches(
    channels: Channels,
    site: Site | None,
    count: int,
    *,
    max_delay: float | None,
    max_doppler: float,
    weighting: str,
    false_alarm: float,
    max_sources: int,
) -> dict[tuple[int, int], DelaySearch]:
    """Return the pairs of channels to correlate, and what to look for at each."""
    rate = channels.rate
    for valid, complaint in (
        (weighting in WEIGHTINGS, f"weighting is {weighting!r}; choose from {', '.join(WEIGHTINGS)}."),
        (1e-100 < false_alarm < 1, f"false_alarm is {false_alarm}; give a probability between 0 and 1."),
        (max_sources >= 1, f"max_sources is {max_sources}; give 1 or more."),
        (
            0 <= max_doppler < rate / 4,
            f"max_doppler is {max_doppler}; give from 0 to under {rate / 4:.6g} Hz.",
        ),
    ):
        if not valid:
            raise PathlineError(complaint)
    searches = {}
    for pair in site.pairs if site else combinations(range(len(channels.names)), 2):
        search = DelaySearch(
            count / 4, max_doppler / rate, weighting, false_alarm, max_sources, channels.real
        )
        if max_delay:
            search = search._replace(max_delay=max_delay * rate)
        elif site:
            search = search._replace(
                max_delay=GEOMETRY_SLACK[0] * site.crossing(pair) * rate + GEOMETRY_SLACK[1]
            )
        if search.max_delay > count / 2:
            raise PathlineError(
                f"{channels.recordings[0].name}: a window of {count / rate:.3g} s is too short for delays "
                f"of up to {search.max_delay / rate:.3g} s; use twice that or more, or a smaller --max-delay"
                + ("; and check --speed." if site else ".")
            )
        if (cells := surface_cells(count, search)) > MOST_CELLS:
            raise PathlineError(
                f"The search has {cells:.2g} cells of delay and Doppler, and the limit is {MOST_CELLS:.2g}; "
                "give a smaller --max-delay, --max-doppler or --window."
            )
        searches[pair] = search
    return searches


def _correlated(
    channels: Channels,
    searches: dict[tuple[int, int], DelaySearch],
    count: int,
    hop: int,
    band: np.ndarray | None,
) -> Iterator[tuple[int, dict[int, np.ndarray], Iterator[tuple[tuple[int, int], PairResult]]]]:
    """Yield each window's first sample, the waveforms that are not silent, and the results at their pairs."""
    firsts = range(0, channels.length - count + 1, hop)
    sounding = np.zeros(len(channels.names), bool)
    for first in progress(firsts, "Correlating", len(firsts)):
        waves = {index: wave for index, wave in enumerate(channels.window(first, count)) if wave is not None}
        if band is not None:
            waves = {index: band_passed(wave, *band) for index, wave in waves.items()}
        sounding[list(waves)] = True
        yield first, waves, _pair_results(waves, searches)
    for index in np.flatnonzero(~sounding):
        complaint = f"{channels.labels[index]} is silent: its samples are all the same"
        if not any(sounding[list(pair)].all() for pair in searches):
            raise PathlineError(f"{complaint}; check the receiver and its cable.")
        log.warning(f"{complaint}, so it is left out.")


def _pair_results(
    waves: dict[int, np.ndarray], searches: dict[tuple[int, int], DelaySearch]
) -> Iterator[tuple[tuple[int, int], PairResult]]:
    pairs = [pair for pair in searches if set(pair) <= set(waves)]
    jobs = [(waves[one], waves[other], searches[one, other]) for one, other in pairs]
    return zip(pairs, thread_map(lambda job: correlate_pair(*job), jobs), strict=True)


def _in_units(pair: tuple[int, int], found: Detection, rate: float, centre: float) -> Tdoa:
    estimate, peak = found.estimate, found.peak
    return Tdoa(
        *pair,
        delay=estimate.delay / rate,
        delay_error=estimate.delay_error / rate,
        doppler=estimate.doppler * rate,
        doppler_error=estimate.doppler_error * rate,
        height=min(peak.height, 1.0),
        threshold=found.threshold,
        coherence=estimate.coherence,
        frequency=centre + estimate.frequency * rate,
        power=estimate.power,
        delay_width=peak.delay_width / rate,
        doppler_width=peak.doppler_width * rate,
    )


def _prominence(shown: PairResult | SurfaceView) -> float:
    return float(shown.surface.height.max()) / shown.threshold


def _summarise(
    detections: pd.DataFrame,
    channels: Channels,
    searches: dict,
    frames: int,
    count: int,
) -> None:
    reach = max(search.max_delay for search in searches.values()) / channels.rate
    doppler = max(search.max_doppler for search in searches.values()) * channels.rate
    log.info(
        f"{len(channels.names)} {'real' if channels.real else 'I/Q'} channels at {channels.rate:.7g} Hz, in "
        f"{frames:,} window(s) of {count / channels.rate:.4g} s. Searched delays to {reach:.3g} s and "
        + (f"Doppler shifts to {doppler:.3g} Hz" if doppler else "no Doppler shifts")
        + f" at {len(searches)} pair(s): {len(detections):,} detection(s)."
    )


def _warn_of_nothing(time_bandwidth: float, doppler: bool) -> None:
    if time_bandwidth < LEAST_TIME_BANDWIDTH:
        log.warning(
            f"The time-bandwidth product is only {time_bandwidth:.3g}: the window is too short for so narrow "
            "a band, or one tone holds the power. Try a longer --window, or --weighting scot."
        )
    else:
        more = "" if doppler else " If the source moves, or the radios are tuned apart, give --max-doppler."
        log.warning(f"No source stands above the threshold.{more}")
