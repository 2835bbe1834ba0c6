"""Sums over the pairs within each system, through a neighbour list with a skin (Verlet 1967). No pair is ever missed.

The list holds all who were within the cutoff and the skin when it was made, so it serves until a particle has moved
half the skin. If someone has more neighbours than it has room for, the sum is taken over the cells instead.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from activejax.base.hardware import in_memory
from activejax.base.loops import repeat
from activejax.base.pytree import Scalar, Tree
from activejax.base.shapes import Columns, Values
from activejax.particles.cells import Axes, gathered, over_cells

Term = Callable[[Tree, Axes, Array], Axes]  # of its parameters, the gaps and their lengths
_FEWEST_FOR_LISTS = 256  # particles in a system, below which trying every pair is quicker
_SKIN = 0.4  # of the cutoff. A thinner one has fewer pairs to try, and must be made more often
_ROOM = {1: 16, 2: 48, 3: 128}  # neighbours: enough for close packing, with a cutoff of 2.5 diameters or so
_AT_ONCE = 2  # neighbours of each particle in one kernel


class Systems(NamedTuple):
    """What decides who is near."""

    cutoff: Scalar | None
    periodic_axes: Values

    def gaps(self, own: Axes, partners: Axes) -> Axes:
        """To the nearest image."""
        gaps = list(map(jnp.subtract, own, partners))
        if self.periodic_axes is None:
            return gaps
        period = self.periodic_axes[1]
        inverse = 1 / jnp.where(period > 0, period, np.inf)
        return [gap - period[axis] * jnp.round(gap * inverse[axis]) for axis, gap in enumerate(gaps)]


class NeighbourList(NamedTuple):
    origin: Columns  # where particles were when it was made
    partners: Array  # (room, n) their numbers
    counts: Array  # (n,) which may be more than there is room for


def room_for(dim: int, size: int, cutoff: Scalar | None) -> int:
    return 0 if cutoff is None or size < _FEWEST_FOR_LISTS else _ROOM[min(dim, 3)]


def empty_list(x: Columns, size: int, cutoff: Scalar | None) -> NeighbourList | None:
    """It is made when it is first refreshed. None where every pair is tried."""
    room, n = room_for(len(x), size, cutoff), x.shape[1]
    blank = jnp.full(x.shape, np.inf, x.dtype), jnp.zeros((room, n), np.int32), jnp.zeros(n, np.int32)
    return NeighbourList(*blank) if room else None


def refreshed(listed: NeighbourList, x: Columns, size: int, systems: Systems) -> NeighbourList:
    x, systems = lax.stop_gradient((x, systems))
    assert systems.cutoff is not None
    reach, (room, n) = (1 + _SKIN) * systems.cutoff, listed.partners.shape
    moved = sum(row**2 for row in systems.gaps(list(x), list(listed.origin)))
    is_stale = (~(moved <= (_SKIN / 2 * systems.cutoff) ** 2) & jnp.isfinite(sum(list(x)))).any()
    numbers = jnp.arange(n, dtype=np.int32)

    def with_offered(found: tuple[Array, Array], own: Axes, offered: Array, places: Axes) -> tuple[Array, Array]:
        squares = sum(gap * gap for gap in systems.gaps(own, places))
        (partners, counts), is_near = found, in_memory((squares < reach**2) & (offered != numbers))
        # One that is not near takes the next free place too, and is overwritten.
        slots = in_memory(jnp.minimum(counts, room - 1) * n + numbers)
        partners = partners.at[slots].set(
            jnp.maximum(offered, 0), mode="promise_in_bounds", wrap_negative_indices=False, unique_indices=True
        )
        return partners, counts + is_near

    def remade(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        found = carry[1], jnp.zeros_like(carry[2])
        return jnp.array(False), *over_cells(with_offered, found, x, size, reach, systems.periodic_axes)

    # A loop of one turn or none, since that works in place, and under vmap too.
    _, partners, counts = lax.while_loop(
        lambda carry: carry[0], remade, (is_stale, listed.partners.ravel(), listed.counts)
    )
    return NeighbourList(jnp.where(is_stale, x, listed.origin), partners.reshape(room, n), counts)


def summed_over_pairs(
    term: Term, parameters: Tree, x: Columns, size: int, systems: Systems, listed: NeighbourList | None
) -> Array:
    """For each particle, over the others within the cutoff. One that is not finite, or in the same place, adds 0."""
    if listed is None:
        return _over_all(term, size, parameters, x, systems)
    return _over_near(term, size, parameters, x, systems, listed.partners, listed.counts)


def _added(term: Term, parameters: Tree, systems: Systems, total: Axes, own: Axes, partners: Axes) -> Axes:
    gaps, cutoff = systems.gaps(own, partners), systems.cutoff
    squares = sum(gap * gap for gap in gaps)
    # Rounding must not take r past the cutoff, where an energy such as (1 − r/cutoff)^2.5 is NaN.
    is_near = (squares > 0) & (squares < (np.inf if cutoff is None else just_inside(cutoff, squares.dtype) ** 2))
    r = jnp.sqrt(jnp.where(is_near, squares, 1 if cutoff is None else 0.98 * cutoff**2))
    terms = term(parameters, [jnp.where(is_near, gap, 0) for gap in gaps], r)
    return [so_far + jnp.where(is_near, one, 0) for so_far, one in zip(total, terms, strict=True)]


def just_inside(cutoff: Scalar, dtype: np.dtype) -> Scalar:
    return cutoff * (1 - 4 * float(np.finfo(dtype).eps))


def _zeros(term: Term, parameters: Tree, x: Columns) -> Axes:
    return [jnp.zeros_like(x[0]) for _ in jax.eval_shape(term, parameters, list(x), x[0])]


def _over_all(term: Term, size: int, parameters: Tree, x: Columns, systems: Systems) -> Array:
    """The longer of two axes comes last, where it is vectorised: that of the systems, or that within one."""
    is_wide = size >= x.shape[1] // size

    def laid_out(row: Array) -> Array:
        return row.reshape(-1, size) if is_wide else row.reshape(-1, size).T

    @jax.checkpoint
    def with_one_of_each(total: Axes, partners: Axes) -> tuple[Axes, None]:
        partners = [row[:, None] if is_wide else row[None] for row in partners]
        return _added(term, parameters, systems, total, own, partners), None

    own, first = in_memory(list(map(laid_out, x))), list(map(laid_out, _zeros(term, parameters, x)))
    total = lax.scan(with_one_of_each, first, [row.reshape(-1, size).T for row in x])[0]
    return jnp.stack([(row if is_wide else row.T).ravel() for row in total])


def _with_listed(
    term: Term, parameters: Tree, own: Axes, systems: Systems, partners: Array, counts: Array, turn: Array, total: Axes
) -> Axes:
    first = (_AT_ONCE * turn).astype(np.int32)
    slots = first + np.arange(_AT_ONCE, dtype=np.int32)[:, None]
    listed = lax.dynamic_slice_in_dim(partners, first, _AT_ONCE)
    places = gathered(
        own, in_memory(jnp.where(slots < counts[None], listed, jnp.arange(len(counts), dtype=np.int32)[None]))
    )
    for slot in range(_AT_ONCE):
        total = _added(term, parameters, systems, total, own, [row[slot] for row in places])
    return total


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _over_near(
    term: Term, size: int, parameters: Tree, x: Columns, systems: Systems, partners: Array, counts: Array
) -> Array:
    """Its loops end with the last pair, on any device."""
    own, most, total = in_memory(list(x)), counts.max(), _zeros(term, parameters, x)
    is_listed = most < len(partners)
    add = functools.partial(_with_listed, term, parameters, own, systems, partners, counts)
    total = lax.fori_loop(0, jnp.where(is_listed, -(-most // _AT_ONCE), 0), add, total)

    def with_offered(total: Axes, own: Axes, _: Array, places: Axes) -> Axes:
        return _added(term, parameters, systems, total, own, places)

    def in_cells(carry: tuple[Array, Axes]) -> tuple[Array, Axes]:
        return jnp.array(True), over_cells(with_offered, carry[1], x, size, systems.cutoff, systems.periodic_axes)

    return jnp.stack(lax.while_loop(lambda carry: ~carry[0], in_cells, (is_listed, total))[1])


@_over_near.defjvp
def _over_near_jvp(term: Term, size: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """A backward pass needs loops of a fixed length. Where the list is too small, every pair is tried."""
    partners, counts = primals[3:]

    def bounded(parameters: Tree, x: Columns, systems: Systems) -> Array:
        add = functools.partial(_with_listed, term, parameters, list(x), systems, partners, counts)
        turns, total = (-(-counts.max() // _AT_ONCE), len(partners) // _AT_ONCE), _zeros(term, parameters, x)
        return lax.cond(
            counts.max() < len(partners),
            lambda: jnp.stack(repeat(jax.checkpoint(add), total, *turns)),
            lambda: _over_all(term, size, parameters, x, systems),
        )

    return jax.jvp(bounded, primals[:3], tangents[:3])
