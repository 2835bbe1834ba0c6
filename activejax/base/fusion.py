"""A border between kernels on a CPU.

XLA copies cheap-looking arithmetic into each of its users there, and cannot vectorise it inside a gather. It drops
`optimization_barrier` before it fuses, but it never fuses across a loop. One that makes no turn costs no copy.
"""

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from activejax.base.pytree import T

_in_memory = Primitive("activejax_in_memory")


def in_memory(tree: T) -> T:
    """The same values, worked out once by a kernel of their own. So are their derivatives."""
    return jax.tree.map(_in_memory.bind, tree)


def _through_a_loop(x: Array) -> Array:
    return lax.while_loop(lambda _: lax.optimization_barrier(False), lambda x: lax.full_like(x, 0), x)


_in_memory.def_impl(lambda x: x)
_in_memory.def_abstract_eval(lambda x: x)
mlir.register_lowering(_in_memory, lambda _, x: [x])
mlir.register_lowering(_in_memory, mlir.lower_fun(_through_a_loop, multiple_results=False), platform="cpu")
ad.deflinear2(_in_memory, lambda cotangent, _: [_in_memory.bind(cotangent)])
batching.defvectorized(_in_memory)
