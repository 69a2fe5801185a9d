"""Modified polar coordinates in the plane, and modified spherical coordinates in space.

Aidala and Hammel (1983); Stallard (1991); Klein, "Sensor and Data Fusion", 10.5. A state is

    azimuth, [elevation], their rates, range rate / range, 1 / range

of the source as seen from the observer. Bearings fix all but the last, which drops out of the motion
until the observer accelerates. Angles are radians; azimuth is clockwise from north, and its rate is
multiplied by the cosine of the elevation. Leading axes are batches.
"""

import numpy as np


def angles_of(vectors: np.ndarray) -> np.ndarray:
    """Return the azimuth, and in space the elevation, of each vector."""
    azimuth = np.arctan2(vectors[..., :1], vectors[..., 1:2])
    if vectors.shape[-1] == 2:
        return azimuth
    return np.concatenate(
        [azimuth, np.arctan2(vectors[..., 2:], np.hypot(vectors[..., :1], vectors[..., 1:2]))], -1
    )


def angle_between(angles: np.ndarray, since: np.ndarray) -> np.ndarray:
    """Return the shortest way from one angle to another."""
    return (angles - since + np.pi) % (2 * np.pi) - np.pi


def scaled_motion(state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the source's position and velocity relative to the observer, both divided by the range."""
    count = state.shape[-1] // 2 - 1
    axes = _axes(state[..., :count])
    return axes[..., -1, :], (state[..., count:-1, None] * axes).sum(axis=-2)


def state_of(position: np.ndarray, velocity: np.ndarray, scale: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Return the state of a relative position and velocity that were multiplied by `scale`, which may be 0.

    The angles come out within half a turn of `near`, so that they are smooth there.
    """
    size = np.sqrt((position**2).sum(axis=-1, keepdims=True))
    angles = near + angle_between(angles_of(position), near)
    rates = (_axes(angles) * velocity[..., None, :]).sum(axis=-1)
    return np.concatenate([angles, rates / size, scale / size], axis=-1)


def advance(state: np.ndarray, step: float, change: np.ndarray) -> np.ndarray:
    """Advance the state exactly: the observer's velocity gains `change`, and both go straight for `step`."""
    position, velocity = scaled_motion(state)
    velocity = velocity - state[..., -1:] * change
    near = state.reshape(-1, state.shape[-1])[0, : len(change) - 1]
    return state_of(position + step * velocity, velocity, state[..., -1:], near)


def relative_motion(state: np.ndarray) -> np.ndarray:
    """Return the relative position and velocity, side by side."""
    return np.concatenate(scaled_motion(state), axis=-1) / state[..., -1:]


def _axes(angles: np.ndarray) -> np.ndarray:
    """Return rows of unit vectors: towards higher azimuth, [higher elevation], and the source."""
    east, north = np.sin(angles[..., 0]), np.cos(angles[..., 0])
    if angles.shape[-1] == 1:
        entries = [north, -east, east, north]
    else:
        up, level = np.sin(angles[..., 1]), np.cos(angles[..., 1])
        entries = [north, -east, 0 * up, -east * up, -north * up, level, east * level, north * level, up]
    size = angles.shape[-1] + 1
    return np.stack(entries, axis=-1).reshape(*east.shape, size, size)
