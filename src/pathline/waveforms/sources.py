"""The sources in one window: the strongest first, each taken out of the evidence, and no echoes."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pathline.waveforms.arrivals import per_receiver
from pathline.waveforms.correlator import DelaySearch
from pathline.waveforms.echoes import Echoes
from pathline.waveforms.evidence import Evidence, Peaks, gather_evidence
from pathline.waveforms.grouping import Tdoa, group_sources
from pathline.waveforms.location import Propagation
from pathline.waveforms.reverberation import echo_shortening
from pathline.waveforms.steering import SUPPORT, SourceCandidate, SteeringGrid, grids_of, strongest
from pathline.waveforms.surface import shifted

# In a large array each receiver is paired with this many of the nearest, so the cost stays linear.
NEIGHBOURS = 24
DOPPLER_HALF_WIDTH = 0.6  # of a peak, in cycles a window
SAME_TUNING = 0.25  # cycles a window; tunings that differ by less lose little
# The search ends after this many echoes in a row: what is left is weaker still.
MOST_ECHOES = 4
AMBIGUOUS_SHARE = 0.8  # of the evidence, with which another place might be the direct sound
AMBIGUOUS_POWER = 0.5  # of the correlation's power, which that place must have too
LONE_SHARE = 0.75  # of the receivers with one loud onset each, for LONE_THRESHOLD to apply
LONE_THRESHOLD = 1.0  # a low log Bayes factor, as the other account is a sound at each receiver


class ArraySearch(NamedTuple):
    """The parts of a search that all windows share: the pairs, the cells of space, the limits and units.

    `centre` is the frequency, in hertz, that the samples hold at 0.
    """

    pairs: np.ndarray
    grids: list[SteeringGrid]
    search: DelaySearch
    rate: float
    centre: float


class Source(NamedTuple):
    """A source's delays at the pairs that heard it.

    If its echoes favour another place about as much, that one's delays differ by up to `rival_gap` seconds.
    Echoes too close to be parted from it may have shortened its delays by about the share `shortening`.
    """

    tdoas: list[Tdoa]
    rival_gap: float = 0.0
    shortening: float = 0.0


def plan_search(medium: Propagation, search: DelaySearch, rate: float, centre: float) -> ArraySearch:
    """Prepare the search of an array. `search` has the longest delay of any pair."""
    apart = medium.array.ranges(medium.array.positions)
    near = apart <= np.sort(apart, axis=1)[:, : NEIGHBOURS + 1][:, -1:]
    pairs = np.argwhere(np.triu(near | near.T, 1))
    return ArraySearch(pairs, grids_of(medium.array, rate / medium.speed), search, rate, centre)


def find_sources(waves: dict[int, np.ndarray], detections: list[Tdoa], plan: ArraySearch) -> list[Source]:
    """Find the sources in a window, the strongest first.

    `waves` are the window's complex waveforms, by receiver. `detections` are what single pairs found
    in them: where one matches a source, its refined delay is used. If Doppler shifts were searched,
    the waveforms are retuned to each set of shifts that closes round the receivers.
    """
    sources = _sources(waves, detections, plan)
    if not plan.search.real or plan.search.max_doppler:
        return sources
    places = plan.grids[0].places
    return [s._replace(shortening=echo_shortening(waves, s.tdoas, places, plan.rate)) for s in sources]


def _sources(waves: dict[int, np.ndarray], detections: list[Tdoa], plan: ArraySearch) -> list[Source]:
    count = len(plan.grids[0].places)
    if count == 2:
        return [Source([tdoa]) for tdoa in detections]
    plan = plan._replace(pairs=plan.pairs[np.isin(plan.pairs, list(waves)).all(axis=1)])
    if len(np.unique(plan.pairs)) < 3:
        return []
    duration = len(next(iter(waves.values()))) / plan.rate
    sources: list[Source] = []
    for shifts in _tunings(detections, count, duration) if plan.search.max_doppler else [np.zeros(count)]:
        tuned = {k: shifted(wave, -shifts[k] / plan.rate) for k, wave in waves.items()}
        for evidence, source, peaks, gap in _steered(tuned, plan):
            group = _tdoas(evidence, source, peaks, shifts, detections, plan)
            # At two tunings one source may be found twice, or by half of its receivers.
            if sum(any(tdoa in other.tdoas for other in sources) for tdoa in group) <= len(group) / 2:
                sources.append(Source(group, gap / plan.rate))
    return sources[: plan.search.most]


def _tunings(detections: list[Tdoa], count: int, duration: float) -> list[np.ndarray]:
    """Find each receiver's Doppler shift in hertz, for the sources that this window tells apart."""
    tunings: list[np.ndarray] = []
    for group in group_sources(detections, count):
        found = per_receiver(group, np.array([tdoa.doppler for tdoa in group]), np.ones(len(group)))
        if all(np.ptp(other[found.receivers] - found.values) * duration > SAME_TUNING for other in tunings):
            tunings.append(np.zeros(count))
            tunings[-1][found.receivers] = found.values
    return tunings or [np.zeros(count)]


def _steered(
    waves: dict[int, np.ndarray], plan: ArraySearch
) -> Iterator[tuple[Evidence, SourceCandidate, Peaks, float]]:
    """Yield the sources, each before it is taken out of the evidence, and its gap to a rival."""
    kinds = list(gather_evidence(waves, plan.pairs, plan.search))
    coherent, threshold = kinds[0], np.log(len(kinds) / plan.search.false_alarm)
    found: list[Echoes] = []
    in_a_row = 0
    while len(found) < plan.search.most and in_a_row < MOST_ECHOES:
        candidates = [(source, kind) for kind in kinds if (source := _detected(kind, plan, threshold))]
        if not candidates:
            return
        kinds = [kind for _, kind in candidates]
        source, evidence = max(candidates, key=lambda candidate: candidate[0].log_bayes_factor)
        peaks = _peaks(evidence, source)
        if any(echoes.include(source) for echoes in found):
            in_a_row += 1
            for kind in kinds:
                kind.explain(peaks)
            continue
        echoes = Echoes(coherent if evidence.frame else evidence, source)
        found, in_a_row = [*found, echoes], 0
        yield evidence, source, peaks, _rival_gap(echoes)
        for kind in kinds:
            kind.explain(peaks, echoes.power() if kind is echoes.evidence else 1.0)


def _detected(evidence: Evidence, plan: ArraySearch, threshold: float) -> SourceCandidate | None:
    """Find the strongest source, if it stands out from the reverberation as well as from the noise."""
    needed = LONE_SHARE * len(evidence.spectra)
    least = min(threshold, LONE_THRESHOLD) if len(evidence.lone) >= needed else threshold
    if (source := strongest(evidence, plan.grids, least)) is None:
        return None
    rows = np.flatnonzero(source.members[evidence.pairs].all(axis=1))
    owed = evidence.owed_to_reverberation(rows, source.delays(evidence.pairs[rows]))
    if source.log_bayes_factor - owed > threshold or source.members[evidence.lone].sum() >= needed:
        return source
    return None


def _rival_gap(echoes: Echoes) -> float:
    """Tell how far, in samples, the delays differ at places that fit the same waveform nearly as well."""
    source, evidence = echoes.source, echoes.evidence

    def power(place: SourceCandidate) -> float:
        columns = evidence.columns(place.delays(evidence.pairs[echoes.rows]))
        return float(np.log1p(echoes.original[echoes.rows, columns]).mean())

    gaps = [
        float(np.ptp((rival.arrivals - source.arrivals)[source.members]))
        for rival in source.rivals
        if rival.log_bayes_factor > AMBIGUOUS_SHARE * source.log_bayes_factor
        and power(rival) > power(source) + np.log(AMBIGUOUS_POWER)
        and echoes.include(rival)
    ]
    return max(gaps, default=0.0)


def _tdoas(
    evidence: Evidence,
    source: SourceCandidate,
    peaks: Peaks,
    shifts: np.ndarray,
    detections: list[Tdoa],
    plan: ArraySearch,
) -> list[Tdoa]:
    """List the source's delays at the pairs that support it: as detected, or else from the evidence."""
    by_pair = defaultdict(list)
    for tdoa in detections:
        by_pair[tdoa.first, tdoa.second].append(tdoa)
    delays = source.delays(evidence.pairs)
    at = np.arange(len(delays)), evidence.columns(delays)
    supports = np.isfinite(peaks.errors) & (np.log(evidence.ratios()[at]) > SUPPORT)
    doppler_width = DOPPLER_HALF_WIDTH * plan.rate / evidence.length if plan.search.max_doppler else np.inf
    group = []
    for row in np.flatnonzero(supports):
        first, second = evidence.pairs[row].tolist()
        delay, error, width = (float(values[row]) / plan.rate for values in peaks)
        doppler = float(shifts[second] - shifts[first])
        misses = {
            tdoa: np.hypot(
                (tdoa.delay - delay) / max(width, tdoa.delay_width), (tdoa.doppler - doppler) / doppler_width
            )
            for tdoa in by_pair[first, second]
        }
        if not evidence.frame and min(misses.values(), default=1) < 1:
            group.append(min(misses, key=misses.__getitem__))
            continue
        height, frequency = evidence.describe(first, second, peaks.delays[row])
        # An onset is timed at its receiver, so its pairs share all of their error, as at full coherence.
        coherence = 1.0 if evidence.frame else height
        group.append(
            Tdoa(
                first, second, delay, error, doppler, doppler_width if plan.search.max_doppler else 0.0,
                height=height, threshold=np.nan, frequency=plan.centre + frequency * plan.rate, power=np.nan,
                coherence=coherence, delay_width=width, doppler_width=doppler_width,
            )
        )  # fmt: skip
    return group


def _peaks(evidence: Evidence, source: SourceCandidate) -> Peaks:
    rows = []
    for row, (first, second) in enumerate(evidence.pairs):
        delay = source.arrivals[second] - source.arrivals[first]
        heard = source.members[first] and source.members[second]
        rows.append(evidence.peak(row, delay) if heard else (delay, np.inf, 2 * source.tolerance))
    return Peaks(*np.transpose(rows))
