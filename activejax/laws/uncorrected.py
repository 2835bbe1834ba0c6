"""The force that would be right for white noise. It is the first term of the paper's two laws.

Λ = A S
"""

from activejax.base.pytree import pytree
from activejax.laws.score_law import ScoreForce


@pytree
class Uncorrected(ScoreForce):
    name = "uncorrected"
