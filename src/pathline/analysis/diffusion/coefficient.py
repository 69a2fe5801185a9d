"""Estimates D and the offset in msd = 2 d D lag + offset, as weighted sums of the steps' covariances.

The curve's slope from lag n to the next is C(0) + 2 (C(1) + ... + C(n)). For n = 1 that is the estimator of
Vestergaard, Blainey and Flyvbjerg, which noise and blur leave unbiased. Video compression and smoothing in
time spread a step over several frames, and then the slope reaches its true value only at a later lag.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pathline.analysis.diffusion.covariances import LAGS, Covariances, Ensemble, modelled_variance
from pathline.analysis.diffusion.exponent import PowerLaw, power_law

SURELY_BENT = 2.8  # standard errors by which the slope must change before it is believed to
STILL_RISING = 2.0  # standard errors that suffice once the slope is known to rise
STRAIGHT = 0.03  # a relative change in slope that does not matter
LEVELLING = 0.3  # doubling the lag adds more than this share of the rise so far under any power law
ANOMALOUS = 0.1  # a departure of the exponent from 1 that matters
COMMON_LAG = 0.2  # a lag is used to lower the variance if it has this share of the pairs at lag 1
# A short track's error is estimated too. Widening its variance by this over the number of its steps' parts
# lets 1.96 errors hold 95 %.
FEW_STEPS = 12.0
MOST_SHARED = 0.34  # from three particles up, the drift's share of a track can be told from the track


class Line(NamedTuple):
    """The weights on C(k) that give the slope and the offset, and how they were chosen."""

    slope: np.ndarray
    offset: np.ndarray
    first_lag: int  # from which the curve is straight
    law: PowerLaw
    bends: bool


def line_of(ensemble: Ensemble, last_lag: int | None) -> Line:
    """Choose the lags, or fit lags 1 to `last_lag` by least squares."""
    k, law = np.arange(len(ensemble.means)), power_law(ensemble)
    if last_lag is not None:
        lags = np.arange(1, max(min(last_lag, ensemble.lags), 2) + 1)
        on_msd = np.zeros((2, len(k)))
        on_msd[:, : len(lags)] = np.linalg.pinv(np.vander(lags, 2))
        slope, offset = np.where(k, 2, 1) * on_msd[:, ::-1].cumsum(axis=1).cumsum(axis=1)[:, ::-1]
        return Line(slope, offset, 1, law, bends=False)
    first = _straight_from(ensemble, law)
    if first > 1:
        law = power_law(ensemble, first)
    bends = bool(abs(law.exponent - 1) > max(ANOMALOUS, SURELY_BENT * law.error)) and first == 1
    slope, offset = np.where(k, 2.0, 1.0) * (k <= first), -2.0 * k * (k <= first)
    common = min(int(np.sum(ensemble.pairs[: ensemble.lags] >= COMMON_LAG * ensemble.pairs[1])), LAGS)
    if first == 1 and not bends and common > 2 and ensemble.means[0] > 0:
        # The later C(k) are 0 but for an error that they share with the first two; this takes it out.
        covariance = ensemble.covariance(common)
        shared = np.linalg.lstsq(covariance[2:, 2:], covariance[2:, :2], rcond=None)[0]
        slope[2:common], offset[2:common] = -shared @ slope[:2], -shared @ offset[:2]
    return Line(slope, offset, first, law, bends)


def _straight_from(ensemble: Ensemble, law: PowerLaw) -> int:
    """Find the lag at which the slope stops rising. It is 1 if it never does, or a power law fits better."""
    k, lags = np.arange(len(ensemble.means)), min(ensemble.lags, LAGS)
    slopes, rises = np.cumsum(np.where(k, 2, 1) * ensemble.means), {}
    for lag in range(1, lags // 2):
        later = 2.0 * ((k > lag) & (k <= 2 * lag + 1))
        sure = (SURELY_BENT if lag == 1 else STILL_RISING) * ensemble.error(later)
        if later @ ensemble.means <= max(sure, STRAIGHT * abs(slopes[lag])):
            break
        if slopes[lag] > slopes[1]:
            rises[lag] = later @ ensemble.means / (slopes[lag] - slopes[1])
    else:
        lag = min(rises, key=rises.__getitem__) if min(rises.values(), default=1) < LEVELLING else 1
    if lag == 1:
        return 1
    lag += 1  # what is left of the rise is too small to see, but is not nothing
    rest = ensemble.means[lag + 1 : lags] / ensemble.means[0]
    misfit = rest @ np.linalg.lstsq(ensemble.covariance(lags)[lag + 1 :, lag + 1 :], rest, rcond=None)[0]
    return lag if misfit + 2 * (lag + 1) < law.misfit + 2 * 3 else 1  # Akaike's criterion


def ensemble_diffusion(ensemble: Ensemble, line: Line, interval: float) -> pd.Series:
    """Give D, the offset and the exponent, with errors, where a step of the movie lasts `interval`."""
    slope, error, offset = np.nan, np.nan, np.nan
    if ensemble.lags >= 2:
        slope, offset = line.slope @ ensemble.means / ensemble.duration, line.offset @ ensemble.means
        widening = 1 + FEW_STEPS / (ensemble.dimensions * ensemble.pairs[0])
        error = ensemble.error(line.slope) * np.sqrt(widening) / ensemble.duration
    per_slope = 1 / (2 * ensemble.dimensions * interval)
    figures = {"coefficient": slope * per_slope, "error": error * per_slope, "offset": offset}
    return pd.Series(figures | {"exponent": line.law.exponent, "exponent_error": line.law.error}, dtype=float)


def track_diffusion(sums: Covariances, ensemble: Ensemble, line: Line, interval: float) -> pd.DataFrame:
    """Give each track's D, its error and the offset. A track with no two links in a row has none."""
    links, means = sums.pairs[:, 0], sums.means()
    widening = 1 + FEW_STEPS / (ensemble.dimensions * links)
    slope = means @ line.slope
    error = np.sqrt(modelled_variance(line.slope, sums, ensemble.dimensions) * widening)
    # Removing the drift left each track with a share of all the others' motion in place of its own.
    share = np.where((shared := sums.drift_share / links) < MOST_SHARED, shared, 0)
    gain, usual = (1 - share) / (1 - 2 * share), line.slope @ ensemble.means
    per_slope = links / sums.duration / (2 * ensemble.dimensions * interval)
    figures = {
        "coefficient": (usual + gain * (slope - usual)) * per_slope,
        "error": gain * error * per_slope,
        "offset": means @ line.offset,
    }
    return pd.DataFrame(figures).where(pd.Series(sums.pairs[:, 1] > 0), axis=0)
