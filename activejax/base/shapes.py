"""Array shapes, for the contracts between parts. Users see rows. Inside, particles are columns, since CPUs
vectorise along the last axis.
"""

from typing import Any, TypeAlias

from jax import Array
from jaxtyping import Bool, Float, UInt32

# ruff: noqa: F722
Rows: TypeAlias = Float[Array, "n dim"]
Columns: TypeAlias = Float[Array, "dim n"]
PerParticle: TypeAlias = Float[Array, " n"]
Mask: TypeAlias = Bool[Array, " n"]
Ids: TypeAlias = UInt32[Array, " n"]
Number: TypeAlias = Float[Array, ""]
Point: TypeAlias = Float[Array, " dim"]
Times: TypeAlias = Float[Array, " times"]
Values: TypeAlias = Any  # a number or an array of any shape, in NumPy or JAX. Work on it follows `numpy_for`
