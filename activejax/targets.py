"""Targets in closed form, and a gallery of named ones."""

from activejax.densities.boxes import Boxes
from activejax.densities.mixture import GaussianMixture
from activejax.sources.gallery import (
    banana,
    diamond,
    forty_gaussians,
    funnel,
    letter_t,
    many_well,
    mueller_brown,
    rings,
)

__all__ = [
    "Boxes",
    "GaussianMixture",
    "banana",
    "diamond",
    "forty_gaussians",
    "funnel",
    "letter_t",
    "many_well",
    "mueller_brown",
    "rings",
]
