"""The size of a coherent processor, as in Klein, "Sensor and Data Fusion", section 10.2.2."""

import math
from typing import NamedTuple

from pathline.errors import PathlineError
from pathline.waveforms.threshold import exponent_for

LIGHT_SPEED = 299_792_458.0


class Design(NamedTuple):
    """The cells that one correlator must search, its gain, and the rate that the link to it must carry."""

    delay_cells: int
    doppler_cells: int
    gain_db: float
    link_bits_per_second: float
    threshold: float
    least_snr_db: float


def size_correlator(
    *,
    baseline: float,
    bandwidth: float,
    duration: float,
    carrier: float = 0.0,
    source_speed: float = 0.0,
    speed: float = LIGHT_SPEED,
    bits: int = 8,
    false_alarm: float = 1e-4,
) -> Design:
    """Size a correlator for two stations `baseline` apart; hertz, seconds and any one unit of length.

    A delay cell is 1 / bandwidth, and delays span twice the baseline. A Doppler cell is 1 / duration,
    and a source between the stations shifts them oppositely. The gain is the time-bandwidth product.
    The link carries I and Q of `bits` each. At `least_snr_db` at both stations, half of the sources
    reach the threshold. For a scanning antenna, `duration` is at most its beamwidth over its scan rate.

    Parameters
    ----------
    baseline : float
        The distance between the stations.
    bandwidth : float
        The signal's, in hertz.
    duration : float
        The seconds that are correlated.
    carrier : float
        The centre frequency, in hertz.
    source_speed : float
        The fastest source's, in the baseline's unit a second. With 0, Doppler is not searched.
    speed : float
        The wave's, likewise; by default that of light, in metres.
    bits : int
        Of each sample of I, and of Q.
    false_alarm : float
        The chance that noise alone passes the threshold anywhere in the search.

    Returns
    -------
    Design
        A named tuple: `delay_cells`, `doppler_cells`, `gain_db`, `link_bits_per_second`, the `threshold`
        on the correlation (from 0 to 1), and `least_snr_db`.

    Examples
    --------
    >>> size_correlator(baseline=150e3, bandwidth=1e6, duration=0.01, carrier=3e9, source_speed=300)[:3]
    (1001, 121, 40.0)
    """
    sizes = (baseline, bandwidth, duration, speed, bits, 1 - false_alarm, false_alarm)
    if not all(0 < size < math.inf for size in sizes) or not 0 <= carrier * source_speed < math.inf:
        raise PathlineError("A design needs finite sizes above 0, and a false-alarm probability below 1.")
    delays = 2 * baseline / speed * bandwidth
    dopplers = 4 * source_speed / speed * carrier * duration
    # A flat band's rms width is its width over sqrt(12).
    independent = math.sqrt(math.pi / 3)
    exponent = exponent_for(false_alarm, independent * delays, independent * dopplers)
    threshold = min(math.sqrt(exponent / (bandwidth * duration)), 1.0)
    return Design(
        math.ceil(delays),
        max(1, math.ceil(dopplers)),
        10 * math.log10(bandwidth * duration),
        2 * bits * bandwidth,
        threshold,
        10 * math.log10(threshold / (1 - threshold)) if threshold < 1 else math.inf,
    )
