"""Λ = A S: the force that would be right for white noise."""

from activejax.base.pytree import pytree
from activejax.laws.guided import GuidedLaw


@pytree
class Uncorrected(GuidedLaw):
    name = "uncorrected"
