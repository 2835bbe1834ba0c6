"""No target at all."""

from activejax._pytree import pytree, static
from activejax.targets.base import Target


@pytree
class EmptySpace(Target):
    """Stands in for the target where a method needs none."""

    dim: int = static()
