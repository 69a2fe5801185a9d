"""A source's echoes: how to keep them out of the evidence, and how to know one that looks like a source.

An echo at a receiver shows in all of that receiver's pairs, at one distance from the source's own
peak. Another source's peaks do not line up so. The median of those pairs, lined up at the source, is
therefore the power of the receiver's impulse response.
"""

import numpy as np
from scipy import ndimage

from pathline.waveforms.evidence import Evidence
from pathline.waveforms.steering import SourceCandidate

# Echoes are followed for at least this many samples; a wall can be far from a small array.
LONGEST_ECHO = 1 << 14
# An echo correlates with its source about as well as with itself; this share allows for noise.
ECHO_SHARE = 0.5
# A median of pairs of noise passes this power, at most of the receivers at once, all but never.
LEAST_ECHO = 5.0


class Echoes:
    """The impulse responses at the receivers that heard a source, from coherent evidence."""

    def __init__(self, evidence: Evidence, source: SourceCandidate) -> None:
        self.evidence, self.source, self.original = evidence, source, evidence.power.copy()
        longest = min(LONGEST_ECHO, evidence.length // 2) * evidence.over
        self.span = max(2 * evidence.reach, longest)
        self.rows = np.flatnonzero(source.members[evidence.pairs].all(axis=1))
        self.columns = evidence.columns(source.delays(evidence.pairs))
        around = np.arange(-self.span, self.span + 1) - evidence.reach
        lined_up: dict[int, list[np.ndarray]] = {int(k): [] for k in np.unique(evidence.pairs[self.rows])}
        for row in self.rows:
            first, second = evidence.pairs[row]
            power = evidence.at_all_delays(first, second).take(self.columns[row] + around, mode="wrap")
            lined_up[first].append(power[::-1])
            lined_up[second].append(power)
        self.responses = {
            receiver: ndimage.maximum_filter1d(_lower_median(np.array(powers)), 3)
            for receiver, powers in lined_up.items()
        }

    def power(self) -> np.ndarray:
        """Tell what each receiver's echoes give with the other's direct sound, laid out as the evidence."""
        power = np.zeros_like(self.evidence.power)
        for row in self.rows:
            first, second = (self.responses[receiver] for receiver in self.evidence.pairs[row])
            power[row] = (first[::-1] + second)[self.span - self.columns[row] :][: power.shape[1]] / 2
        return power

    def include(self, other: SourceCandidate) -> bool:
        """Tell whether, after some common delay, the other's times of arrival are the source's echoes."""
        shared = [receiver for receiver in self.responses if other.members[receiver]]
        rows = np.flatnonzero(other.members[self.evidence.pairs].all(axis=1))
        if len(shared) < 3:
            return False
        own = self.original[rows, self.evidence.columns(other.delays(self.evidence.pairs[rows]))]
        steps = np.rint((other.arrivals - self.source.arrivals) * self.evidence.over).astype(int)
        heights = np.array([np.roll(self.responses[receiver], -steps[receiver]) for receiver in shared])
        return bool(_lower_median(heights).max() > max(LEAST_ECHO, ECHO_SHARE * np.median(own)))


def _lower_median(values: np.ndarray) -> np.ndarray:
    """Return the level that more than half of the rows reach."""
    middle = (len(values) - 1) // 2
    return np.partition(values, middle, axis=0)[middle]
