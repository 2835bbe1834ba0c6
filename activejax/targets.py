"""Targets in closed form, and a gallery of named ones."""

from activejax.densities.boxes import Boxes
from activejax.densities.mixture import GaussianMixture
from activejax.sources.gallery import banana, forty_gaussians, funnel, many_well, mueller_brown, rings
from activejax.sources.paper import diamond, letter_t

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
