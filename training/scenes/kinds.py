"""A kind of object: its shape, its look and its way of crowding. Each family draws one from wide ranges."""

from dataclasses import dataclass, field

import numpy as np

from training.scenes.chance import Rng

DEPTHS = np.array([-0.7, -0.3, -0.08, 0.08, 0.25, 0.6, 1.0])  # in radii inside the outline
FLAT, DOME, SOFT = [0, 0, 0, 1, 1, 1, 1], [0, 0, 0, 0.4, 0.65, 0.9, 1], [0, 0.1, 0.3, 0.45, 0.65, 0.9, 1]


@dataclass
class Kind:
    """One population. Lengths are in widths of the object unless they say otherwise."""

    family: str
    setting: str = "microscope"
    # The shape.
    aspect: float = 1.0
    girth: tuple[float, ...] = (1.0,)  # radii along the spine from head to tail; one value makes an ellipse
    bend: float = 0.0  # radians of tangent along the spine
    waves: float = 0.5  # of bending, along the spine
    ragged: float = 0.0
    size_spread: float = 0.1  # of the logarithm
    length_spread: float = 0.15
    neck: float = 0.0  # of the longest, which are about to divide
    limbs: list[tuple[float, float, float, float, float]] = field(default_factory=list)
    # Each limb is its direction (NaN for any), length, width at the root, taper, and light.
    # The look.
    profile: np.ndarray = field(default_factory=lambda: np.array(FLAT, float))  # the light at DEPTHS
    rim: float = 0.0
    rim_width: float = 0.05
    rim_breaks: float = 0.2
    texture: float = 0.0
    grain: float = 0.15
    granules: float = 0.0
    nucleus: float = 0.0
    glint: float = 0.0
    slope: float = 0.0  # of the light from head to tail
    light_spread: float = 0.2  # of the logarithm
    flips: float = 0.0  # the share whose contrast is reversed
    polarity: float = 1.0
    radial: str = ""  # "spot" or "rings": light that adds up, and has no outline
    solid: bool = False  # it hides what is behind it
    motley: float = 0.0  # patches of other colours
    # The optics.
    dim: bool = False  # it barely stands out from the noise, and is often beside a glaring wall
    halo: float = 0.0
    relief: float = 0.0
    defocus: float = 0.0
    glow: float = 0.0
    diffraction: float = 0.0  # the standard deviation of the lens's blur
    density: float = 0.0  # the optical depth of an object; a deep one saturates, and hides its seams
    # The crowd.
    fill: float = 0.05  # the share of the frame that is covered
    most: int = 100_000
    cluster: float = 0.0
    gap: float = 0.0
    lively: float = 0.5  # the chance that they travel, and do not just creep
    carried: float = 0.25  # the chance that those which creep are carried along together


def any_profile(rng: Rng) -> np.ndarray:
    """Draw the light at DEPTHS of a disc, a dome, a ring or something else."""
    inner, halo = rng.uniform(-0.6, 0.7), -rng.uniform(0.2, 1.3)
    shapes = [FLAT, DOME, SOFT, [0, 0, 0, 1, inner, inner, inner], [0, 0, 0, 1, 1, 0.7, inner]]
    shapes += [[0, 0.3 * halo, halo, 0.2, 1, 1, rng.uniform(0.2, 1)], [0, 0, 0, 1, *rng.uniform(-1, 1, 3)]]
    return np.array(shapes[rng.integers(len(shapes))]) + rng.normal(0, 0.05, 7) * (DEPTHS > -0.1)


def mixed_profile(rng: Rng, *profiles: list[float]) -> np.ndarray:
    """Draw a blend of these profiles."""
    return rng.dirichlet([0.5] * len(profiles)) @ np.array(profiles, float)
