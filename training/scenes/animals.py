"""Families of animals and other things that hide what is behind them."""

from dataclasses import replace

import numpy as np

from training.scenes.chance import Rng, sign, sometimes, spread
from training.scenes.kinds import DOME, FLAT, Kind, mixed_profile


def _animal(rng: Rng, family: str, **own: object) -> Kind:
    kind = Kind(
        family,
        setting="arena",
        solid=True,
        polarity=sign(rng, 0.25),
        profile=mixed_profile(rng, FLAT, FLAT, DOME),
        lively=1.0,
        texture=sometimes(rng, 0.6, 0, 0.3),
        grain=spread(rng, 0.2, 0.8),
        size_spread=0.08,
        length_spread=0.08,
        light_spread=0.1,
        fill=spread(rng, 0.003, 0.07),
        gap=rng.uniform(-0.5, 0),
        motley=sometimes(rng, 0.15, 0.2, 0.7),
        cluster=sometimes(rng, 0.4, 0.2, 0.8),
        most=int(rng.choice([1, 3, 20, 1000])),
    )
    return replace(kind, **own)


def fish(rng: Rng) -> Kind:
    """Fish, larvae and tadpoles, whose tails fade."""
    waist = rng.uniform(0.35, 0.85)
    return _animal(
        rng,
        "fish",
        aspect=rng.uniform(2.8, 6.5),
        girth=(0.75, 1, (1 + waist) / 2, waist, 0.7 * waist, 0.45 * waist),
        bend=rng.uniform(0.1, 0.7),
        slope=rng.uniform(0, 0.7),
        most=int(rng.choice([3, 20, 1000])),
        cluster=sometimes(rng, 0.6, 0.3, 1),
        fill=spread(rng, 0.01, 0.12),
        gap=rng.uniform(-0.4, 0.5),
        ragged=sometimes(rng, 0.5, 0, 0.12),
        limbs=[(np.pi, rng.uniform(0.6, 2.5), 0.4 * waist, 0.6, rng.uniform(0.15, 0.6))],
    )


def worms(rng: Rng) -> Kind:
    """Worms, maggots and filaments, which curl."""
    return _animal(
        rng,
        "worms",
        aspect=spread(rng, 5, 16),
        girth=(0.45, 0.8, *[1.0] * 8, 0.85, 0.6, 0.3),
        bend=rng.uniform(0.3, 1.3),
        waves=rng.uniform(0.5, 2),
        rim=sometimes(rng, 0.5, -0.7, 1.5),
        rim_width=0.12,
        rim_breaks=0.5,
        gap=2.0,
        cluster=0.0,
        lively=0.6,
        most=int(rng.choice([1, 4, 20])),
        polarity=sign(rng, 0.4),
        setting=str(rng.choice(["arena", "microscope"])),
    )


def insects(rng: Rng) -> Kind:
    """Flies, ants and bees, with wings and legs."""
    wing, turn = rng.uniform(0.15, 0.6), rng.uniform(0.15, 1.2)
    wings = [(np.pi + side * turn, rng.uniform(0.5, 1.2), 0.6, 1.0, wing) for side in (-1, 1)]
    legs = [(side * angle, 0.8, 0.1, 0.7, 0.6) for side in (-1, 1) for angle in (0.7, 1.5, 2.3)]
    waist = rng.uniform(0.35, 1)
    return _animal(
        rng,
        "insects",
        aspect=rng.uniform(1.8, 3.6),
        girth=(0.7, 0.9 * waist, 0.95, waist, 1, 0.7),
        bend=0.08,
        limbs=wings * int(rng.random() < 0.6) + legs * int(rng.random() < 0.5),
    )


def rodents(rng: Rng) -> Kind:
    """Mice and rats."""
    return _animal(
        rng,
        "rodents",
        aspect=rng.uniform(1.5, 2.9),
        girth=(0.35, 0.65, 0.9, 1, 0.85),
        bend=0.5,
        ragged=0.07,
        limbs=[(np.pi, rng.uniform(1.2, 2.6), 0.12, 0.5, rng.uniform(0.25, 1))],
        most=int(rng.choice([1, 1, 2, 4])),
    )


def toys(rng: Rng) -> Kind:
    """Balls, pucks, carts and markers in a furnished room."""
    ball = rng.random() < 0.6
    return _animal(
        rng,
        "toys",
        setting="room",
        aspect=1 + (sometimes(rng, 0.3, 0, 1) if ball else rng.uniform(0.2, 2)),
        girth=(1.0,) if ball else tuple(rng.uniform(0.6, 1, 4)),
        ragged=0.0 if ball else rng.uniform(0, 0.2),
        cluster=0.0,
        glint=sometimes(rng, 0.4, 0, 1),
        motley=sometimes(rng, 0.2 if ball else 0.7, 0.3, 1),
        polarity=sign(rng, 0.6),
        most=int(rng.choice([1, 1, 1, 2, 2, 5])),
        fill=0.1,
        gap=0.0,
    )
