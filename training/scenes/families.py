"""How often each family of objects is drawn."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from training.scenes import animals, particles
from training.scenes.chance import Rng, sometimes, spread
from training.scenes.kinds import Kind

SHARES: dict[Callable[[Rng], Kind], float] = {
    particles.spots: 10,
    particles.beads: 5,
    particles.discs: 6,
    particles.nuclei: 7,
    particles.rods: 16,
    particles.yeast: 4,
    particles.membranes: 4,
    particles.flat_cells: 5,
    particles.spindles: 7,
    particles.swimmers: 4,
    animals.fish: 9,
    animals.worms: 6,
    animals.insects: 5,
    animals.rodents: 2,
    animals.toys: 9,
    particles.anything: 7,
}


def any_kind(rng: Rng) -> Kind:
    """Draw a family, and then a kind from it."""
    shares = np.array(list(SHARES.values()))
    kind = list(SHARES)[rng.choice(len(SHARES), p=shares / shares.sum())](rng)
    filled = kind.setting == "microscope" and not kind.radial and not kind.rim
    if filled and rng.random() < (0.55 if kind.family == "rods" else 0.15):
        # A small cell is not much wider than a wavelength.
        kind = replace(
            kind,
            diffraction=rng.uniform(0.07, 0.22 if kind.aspect > 2 else 0.14),
            density=sometimes(rng, 0.6, 0.5, 2.0) * (kind.light_spread < 0.3),
            defocus=0.0,
        )
    if kind.cluster > 0.5 and not kind.solid and rng.random() < (0.45 if kind.family == "rods" else 0.15):
        # A young colony is easily taken for one thing, the more so if it is carried along.
        return replace(kind, most=int(spread(rng, 2, 14)), fill=0.5, cluster=1.0, lively=0.0, carried=0.7)
    return kind
