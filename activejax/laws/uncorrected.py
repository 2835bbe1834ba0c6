"""The force that would be right for white noise. It is the first term of the paper's two laws.

Λ = A S
"""

from activejax.base.pytree import pytree
from activejax.laws.score_law import ScoreForce
from activejax.storage.registry import stored


@stored("uncorrected-law")
@pytree
class Uncorrected(ScoreForce):
    name = "uncorrected"
