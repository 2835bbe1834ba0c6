"""Array shapes, for the contracts between parts. Users see rows. Inside, particles are columns, since CPUs
vectorise along the last axis.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

from jax import Array
from jaxtyping import Bool, Float, UInt32
from numpy.typing import ArrayLike

# ruff: noqa: F722
Rows: TypeAlias = Float[Array, "n dim"]
Columns: TypeAlias = Float[Array, "dim n"]
PerParticle: TypeAlias = Float[Array, " n"]
Mask: TypeAlias = Bool[Array, " n"]
Ids: TypeAlias = UInt32[Array, " n"]
Number: TypeAlias = Float[Array, ""]
Point: TypeAlias = Float[Array, " dim"]
Values: TypeAlias = Any  # a number or an array of any shape, in NumPy or JAX. Work on it follows `numpy_for`


class _Run(Protocol):
    @property
    def positions(self) -> ArrayLike: ...


class _Table(Protocol):
    @property
    def values(self) -> ArrayLike: ...


# What users pass.
Points: TypeAlias = ArrayLike | _Run | _Table
_Pair: TypeAlias = Sequence[float | None] | None
Ranges: TypeAlias = ArrayLike | Sequence[_Pair] | Mapping[str, _Pair]  # a (low, high) for each axis
Flags: TypeAlias = bool | Sequence[bool] | Mapping[str, bool]  # one for all axes, or one for each
