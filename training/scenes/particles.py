"""Families of particles and cells, as a microscope shows them."""

import numpy as np

from training.scenes.chance import Rng, sign, sometimes, spread
from training.scenes.kinds import DOME, FLAT, SOFT, Kind, any_profile, mixed_profile


def spots(rng: Rng) -> Kind:
    """Molecules, vesicles and tracers."""
    streak = 1 + sometimes(rng, 0.15, 0.3, 3.5)
    return Kind(
        "spots",
        radial="spot",
        aspect=streak,
        size_spread=rng.uniform(0, 0.2),
        gap=-0.6,
        lively=0.6,
        light_spread=rng.uniform(0.05, 0.7),
        polarity=sign(rng, 0.85),
        fill=spread(rng, 0.002, 0.3),
        cluster=sometimes(rng, 0.1, 0, 0.9),
    )


def tracers(rng: Rng) -> Kind:
    """Tiny, dim tracers in a tank."""
    return Kind(
        "spots",
        radial="spot",
        dim=True,
        lively=1.0,
        gap=-0.6,
        size_spread=rng.uniform(0, 0.2),
        light_spread=rng.uniform(0.2, 0.7),
        fill=spread(rng, 0.0006, 0.01),
    )


def beads(rng: Rng) -> Kind:
    """Colloids in and out of focus."""
    return Kind(
        "beads",
        radial="rings",
        size_spread=rng.uniform(0, 0.2),
        light_spread=rng.uniform(0.05, 0.45),
        flips=sometimes(rng, 0.4, 0.1, 0.5),
        polarity=sign(rng),
        fill=spread(rng, 0.003, 0.12),
        defocus=sometimes(rng, 0.65, 0.2, 1),
        relief=sometimes(rng, 0.15, 0.2, 1),
        gap=rng.uniform(-0.2, 0.3),
    )


def discs(rng: Rng) -> Kind:
    """Grains, gel beads, droplets and bubbles, often packed."""
    packed = rng.random() < 0.6
    return Kind(
        "discs",
        setting=str(rng.choice(["arena", "microscope"])),
        profile=any_profile(rng),
        polarity=sign(rng, 0.4),
        size_spread=spread(rng, 0.01, 0.35),
        light_spread=spread(rng, 0.02, 0.25),
        glint=sometimes(rng, 0.3, -1.5, 1.5),
        texture=sometimes(rng, 0.3, 0.05, 0.5),
        rim=sometimes(rng, 0.3, -0.5, 1.5),
        rim_width=rng.uniform(0.03, 0.12),
        fill=rng.uniform(0.25, 0.9) if packed else spread(rng, 0.005, 0.25),
        cluster=rng.uniform(0.85, 1) * packed,
        gap=rng.uniform(-0.15, 0.25),
        lively=0.15 if packed else 0.8,
        relief=sometimes(rng, 0.1, 0.2, 1),
    )


def nuclei(rng: Rng) -> Kind:
    """Fluorescent nuclei and round cells, smooth or speckled."""
    return Kind(
        "nuclei",
        aspect=rng.uniform(1.05, 1.7),
        ragged=rng.uniform(0.01, 0.13),
        size_spread=rng.uniform(0.06, 0.25),
        profile=mixed_profile(rng, FLAT, FLAT, DOME, SOFT),
        texture=rng.uniform(0.03, 0.45),
        grain=spread(rng, 0.04, 0.3),
        granules=sometimes(rng, 0.4, -0.7, 2),
        nucleus=sometimes(rng, 0.3, -0.8, 0.6),
        rim=sometimes(rng, 0.15, 0, 0.6),
        light_spread=rng.uniform(0.15, 0.75),
        glow=sometimes(rng, 0.5, 0, 0.4),
        fill=spread(rng, 0.02, 0.65),
        cluster=rng.uniform(0, 0.8),
        gap=rng.uniform(-0.15, 0.3),
        lively=0.1,
    )


def rods(rng: Rng) -> Kind:
    """Bacteria, alone or in colonies, and other rods."""
    colony, phase = rng.random() < 0.75, rng.random() < 0.7
    return Kind(
        "rods",
        aspect=spread(rng, 2.2, 6.5),
        girth=(1.0,) * 7,
        bend=sometimes(rng, 0.6, 0, 0.3),
        size_spread=0.05,
        length_spread=rng.uniform(0.05, 0.3),
        neck=sometimes(rng, 0.6, 0.05, 0.3),
        polarity=sign(rng, 0.25 if phase else 0.8),
        profile=mixed_profile(rng, FLAT, DOME, [0, 0, 0.25, 0.6, 0.9, 1, 1]),
        texture=sometimes(rng, 0.5, 0, 0.2),
        grain=0.6,
        halo=rng.uniform(0.5, 1.35) * phase,
        defocus=sometimes(rng, 0.3, 0, 1),
        relief=sometimes(rng, 0.15, 0.2, 1),
        light_spread=spread(rng, 0.02, 0.15 if phase else 0.5),
        fill=spread(rng, 0.015, 0.55 if colony else 0.15),
        cluster=rng.uniform(0.6, 1) * colony,
        gap=rng.uniform(-0.12, 0.08),
        lively=0.15 if colony else 0.7,
    )


def yeast(rng: Rng) -> Kind:
    """Oval cells that are known by their walls."""
    inner = rng.uniform(-0.5, 0.3)
    return Kind(
        "yeast",
        aspect=rng.uniform(1.05, 1.5),
        size_spread=rng.uniform(0.08, 0.28),
        ragged=0.02,
        polarity=sign(rng),
        profile=np.array([0, 0, -sometimes(rng, 0.5, 0, 0.9), rng.uniform(-0.5, 0.3), inner, inner, inner]),
        rim=1.0,
        rim_width=rng.uniform(0.03, 0.1),
        texture=rng.uniform(0.02, 0.3),
        granules=sometimes(rng, 0.4, -0.7, 0.7),
        nucleus=sometimes(rng, 0.4, -0.4, 0.4),
        defocus=sometimes(rng, 0.5, 0, 1.5),
        relief=sometimes(rng, 0.25, 0.2, 1.5),
        light_spread=0.12,
        fill=spread(rng, 0.01, 0.7),
        cluster=rng.uniform(0.6, 1),
        gap=rng.uniform(-0.12, 0.1),
        lively=0.05,
    )


def membranes(rng: Rng) -> Kind:
    """Cells with stained membranes, epithelia and dry foams."""
    inner = rng.uniform(0, 0.25)
    return Kind(
        "membranes",
        aspect=rng.uniform(1.05, 1.7),
        size_spread=rng.uniform(0.08, 0.3),
        ragged=rng.uniform(0.02, 0.15),
        profile=np.array([0, 0, 0, inner, inner, inner, inner * rng.random()]),
        rim=1.0,
        rim_width=spread(rng, 0.02, 0.08),
        rim_breaks=rng.uniform(0.1, 0.7),
        texture=rng.uniform(0, 0.12),
        granules=sometimes(rng, 0.5, 0, 0.8),
        grain=0.1,
        limbs=[(np.nan, 0.25, 0.03, 0.6, 0.4)] * int(sometimes(rng, 0.4, 1, 7)),
        polarity=sign(rng, 0.8),
        light_spread=rng.uniform(0.05, 0.35),
        glow=sometimes(rng, 0.5, 0, 0.7),
        fill=rng.uniform(0.15, 1.6),
        cluster=rng.uniform(0.7, 1),
        gap=rng.uniform(-0.38, -0.1),
        lively=0.0,
    )


def flat_cells(rng: Rng) -> Kind:
    """Spread cells in DIC, bright field or phase contrast, which differ from the glass mostly in texture."""
    dic = rng.random() < 0.65
    return Kind(
        "flat cells",
        aspect=rng.uniform(1.1, 1.8),
        size_spread=rng.uniform(0.08, 0.22),
        ragged=rng.uniform(0.04, 0.18),
        profile=mixed_profile(rng, FLAT, DOME) * rng.uniform(0.05, 0.9),
        rim=rng.uniform(-0.7, 0.7),
        rim_width=spread(rng, 0.015, 0.06),
        rim_breaks=0.6,
        texture=rng.uniform(0.15, 0.6),
        grain=spread(rng, 0.03, 0.12),
        granules=sometimes(rng, 0.7, -1, 1.5),
        nucleus=sometimes(rng, 0.7, -0.5, 0.5),
        limbs=[(np.nan, 0.3, 0.025, 0.6, 0.4)] * int(sometimes(rng, 0.5, 1, 8)),
        relief=rng.uniform(1, 4) * dic,
        halo=rng.uniform(0.7, 1),
        defocus=sometimes(rng, 0.5, 0, 2),
        polarity=sign(rng),
        fill=spread(rng, 0.08, 1.1),
        cluster=rng.uniform(0.3, 1),
        gap=rng.uniform(-0.28, 0),
        lively=0.0,
    )


def spindles(rng: Rng) -> Kind:
    """Cells with processes, stained or in phase contrast."""
    phase, reach = rng.random() < 0.55, spread(rng, 0.4, 3)
    ends = [
        (turn, reach, rng.uniform(0.15, 0.45), 0.3, rng.uniform(0.25, 0.8))
        for turn in (0, np.pi, np.nan, np.nan)
    ]
    return Kind(
        "spindles",
        aspect=rng.uniform(1.4, 3.8),
        girth=(0.35, 0.7, 1, 0.75, 0.35),
        bend=0.35,
        ragged=rng.uniform(0.04, 0.25),
        size_spread=rng.uniform(0.1, 0.28),
        length_spread=0.45,
        limbs=ends[: rng.integers(5)],
        profile=mixed_profile(rng, DOME, SOFT, FLAT),
        texture=rng.uniform(0.05, 0.35),
        grain=0.3,
        nucleus=sometimes(rng, 0.4, -0.6, 1),
        polarity=sign(rng, 0.4 if phase else 1),
        rim=-sometimes(rng, 0.6, 0.3, 1.6) * phase,
        rim_width=0.13,
        rim_breaks=0.5,
        halo=rng.uniform(0.4, 1) * phase,
        flips=sometimes(rng, 0.5, 0, 0.25) * phase,
        light_spread=0.25 if phase else rng.uniform(0.3, 0.8),
        fill=spread(rng, 0.008, 0.2),
        cluster=rng.uniform(0, 0.5),
        gap=rng.uniform(-0.1, 0.2),
        lively=0.3,
    )


def swimmers(rng: Rng) -> Kind:
    """Sperm, algae and other heads with a thin tail."""
    return Kind(
        "swimmers",
        aspect=rng.uniform(1.2, 2.2),
        profile=any_profile(rng) if rng.random() < 0.3 else mixed_profile(rng, DOME, SOFT),
        limbs=[(np.pi, rng.uniform(2, 7), rng.uniform(0.15, 0.35), 0.4, rng.uniform(0.1, 0.6))],
        polarity=sign(rng, 0.35),
        slope=rng.uniform(-0.5, 0.5),
        halo=sometimes(rng, 0.6, 0, 1),
        defocus=sometimes(rng, 0.5, 0, 1),
        fill=spread(rng, 0.005, 0.05),
        lively=0.9,
    )


def anything(rng: Rng) -> Kind:
    """A shape and a look from no family, so that the network does not lean on the list."""
    long, packed = rng.random() < 0.45, rng.random() < 0.3
    return Kind(
        "anything",
        setting=str(rng.choice(["arena", "microscope"])),
        aspect=rng.uniform(1.5, 6) if long else rng.uniform(1, 1.5),
        girth=tuple(rng.uniform(0.6, 1, 5)) if long else (1.0,),
        bend=sometimes(rng, 0.5, 0, 0.6),
        ragged=sometimes(rng, 0.5, 0, 0.28),
        size_spread=rng.uniform(0.02, 0.35),
        profile=any_profile(rng),
        texture=sometimes(rng, 0.5, 0, 0.5),
        grain=spread(rng, 0.05, 0.5),
        granules=sometimes(rng, 0.2, -1, 1),
        nucleus=sometimes(rng, 0.2, -1, 1),
        glint=sometimes(rng, 0.15, -1.5, 1.5),
        slope=sometimes(rng, 0.3, 0, 0.7),
        light_spread=rng.uniform(0.03, 0.5),
        flips=sometimes(rng, 0.08, 0.2, 0.5),
        polarity=sign(rng),
        halo=sometimes(rng, 0.25, 0, 1),
        relief=sometimes(rng, 0.2, 0, 2),
        defocus=sometimes(rng, 0.2, 0, 1),
        glow=sometimes(rng, 0.2, 0, 1),
        fill=rng.uniform(0.2, 0.8) if packed else spread(rng, 0.004, 0.2),
        cluster=rng.uniform(0.6, 1) if packed else rng.random() ** 3,
        gap=rng.uniform(-0.15, 0.2),
        lively=0.1 if packed else 0.6,
    )
