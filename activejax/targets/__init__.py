"""Targets in closed form, and a gallery of named ones."""

from activejax.targets.boxes import Boxes
from activejax.targets.gallery import banana, forty_gaussians, funnel, many_well, mueller_brown, rings
from activejax.targets.mixture import GaussianMixture
from activejax.targets.paper import diamond, letter_t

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
