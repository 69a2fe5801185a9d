"""Whatever the table, linking ends with valid tracks."""

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

import pathline


@st.composite
def tables(draw):
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    count, frames = draw(st.sampled_from([1, 2, 3, 10, 40])), draw(st.sampled_from([2, 3, 4, 7, 20]))
    axes = draw(st.sampled_from(["xy", "xyz"]))
    time = np.cumsum(rng.choice(draw(st.sampled_from([[1], [1, 1, 2], [7], [1, 50], [1, 1, 10**9]])), frames))
    start, speed, wander, noise = (draw(st.sampled_from([0, 1, 30])) for _ in range(4))
    shape = frames, count, len(axes)
    path = start * rng.normal(size=shape[1:]) + noise * rng.normal(size=shape)
    path += np.cumsum(speed * rng.normal(size=shape[1:]) + wander * rng.standard_cauchy(shape), axis=0)
    path *= rng.choice(draw(st.sampled_from([[1], [1e-9], [1e9], [0, 1], [1e-4, 1e4]])), len(axes))
    table = pd.DataFrame(path.reshape(-1, len(axes)), columns=list(axes)).assign(frame=np.repeat(time, count))
    if draw(st.booleans()):
        table = table.round()
    if draw(st.booleans()):
        odd = [0, 1, 2, np.nan, np.inf]
        table = table.assign(**{name: rng.choice(odd, len(table)) for name in ("size", "x_error", "y_error")})
    return table.sample(frac=draw(st.sampled_from([1, 0.6])), random_state=rng)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(tables(), st.sampled_from(["auto", "auto", "crowe"]))
def test_tracks_are_valid(table, method):
    tracks = pathline.link(table, method=method, smooth=True)
    assert not tracks.duplicated(["particle", "frame"]).any()
    assert tracks.confidence.isna().sum() == tracks.particle.nunique()
    assert tracks.confidence.dropna().between(0, 1).all()
    assert np.isfinite(tracks.loc[tracks.confidence.notna(), ["x_smooth", "vx", "vx_error"]]).all(axis=None)
