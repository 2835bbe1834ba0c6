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
from activejax.particles.cells import Axes, gathered, is_present, nowhere, over_cells

_FEWEST_FOR_LISTS = 256  # particles in a system, below which trying every pair is quicker
_SKIN = 0.4  # of the cutoff. A thinner one has fewer pairs to try, and must be made more often
_ROOM = {1: 16, 2: 48, 3: 128}  # neighbours: enough for close packing, with a cutoff of 2.5 diameters or so
_FARTHEST = 1e12  # distance of a pair. The gap to `nowhere` is longer, or else 0
_AT_ONCE = 2  # neighbours of each particle in one kernel


class Term(NamedTuple):
    """What one pair adds."""

    weight: Callable[[Tree, Array], Array]  # of its parameters and the distance
    is_along_gap: bool  # whether it is a vector: the weight times the gap

    def zeros(self, x: Columns) -> Axes:
        return [jnp.zeros_like(row) for row in (x if self.is_along_gap else x[:1])]


class Systems(NamedTuple):
    """What decides who is near."""

    cutoff: Scalar | None
    periodic_axes: Values
    periods: Axes | None  # these and their inverses as scalars of their own, or else no kernel is vectorised
    inverses: Axes | None

    @classmethod
    def of(cls, cutoff: Scalar | None, periodic_axes: Values) -> "Systems":
        if periodic_axes is None:
            return cls(cutoff, None, None, None)
        periods = jnp.asarray(periodic_axes[1])
        return cls(
            cutoff, periodic_axes, *in_memory((list(periods), list(1 / jnp.where(periods > 0, periods, np.inf))))
        )

    def gaps(self, own: Axes, partners: Axes) -> Axes:
        """To the nearest image."""
        gaps = list(map(jnp.subtract, own, partners))
        if self.periods is None or self.inverses is None:
            return gaps
        return [
            gap - period * lax.round(gap * inverse, lax.RoundingMethod.TO_NEAREST_EVEN)
            for gap, period, inverse in zip(gaps, self.periods, self.inverses, strict=True)
        ]


class NeighbourList(NamedTuple):
    origin: Columns  # where particles were when it was made
    partners: Array  # (room, n) their numbers. In the free places each has its own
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
    is_stale = (~(moved <= (_SKIN / 2 * systems.cutoff) ** 2) & is_present(x)).any()
    numbers = jnp.arange(n, dtype=np.int32)

    def with_offered(found: tuple[Array, Array], own: Axes, offered: Array, places: Axes) -> tuple[Array, Array]:
        squares = sum(gap * gap for gap in systems.gaps(own, places))
        (partners, counts), is_near = found, in_memory((squares < reach**2) & (offered != numbers))
        # In place of one that is not near, a particle lists itself, and that is overwritten.
        slots = in_memory(jnp.minimum(counts, room - 1) * n + numbers)
        partners = partners.at[slots].set(
            jnp.where(is_near, offered, numbers),
            mode="promise_in_bounds",
            wrap_negative_indices=False,
            unique_indices=True,
        )
        return partners, counts + is_near

    def remade(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        found = jnp.tile(numbers, room), jnp.zeros_like(carry[2])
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
    x = jnp.where(is_present(x)[None], x, nowhere(x.dtype))
    if listed is None:
        return _over_all(term, size, parameters, x, systems)
    return _over_near(term, size, parameters, x, systems, listed.partners, listed.counts)


def _terms(term: Term, parameters: Tree, systems: Systems, own: Axes, partners: Axes) -> Axes:
    gaps, cutoff = systems.gaps(own, partners), systems.cutoff
    squares = sum(gap * gap for gap in gaps)
    # Rounding must not take r past the cutoff, where an energy such as (1 − r/cutoff)^2.5 is NaN.
    is_near = (squares > 0) & (squares < (_FARTHEST**2 if cutoff is None else just_inside(cutoff, gaps[0].dtype) ** 2))
    r = jnp.sqrt(jnp.where(is_near, squares, 1 if cutoff is None else 0.98 * cutoff**2))
    weight = in_memory(jnp.where(is_near, term.weight(parameters, r), 0))
    return [weight * gap for gap in gaps] if term.is_along_gap else [weight]


def _added(term: Term, parameters: Tree, systems: Systems, total: Axes, own: Axes, partners: Axes) -> Axes:
    return list(map(jnp.add, total, _terms(term, parameters, systems, own, partners)))


def just_inside(cutoff: Scalar, dtype: np.dtype) -> Scalar:
    return cutoff * (1 - 4 * float(np.finfo(dtype).eps))


def _over_all(term: Term, size: int, parameters: Tree, x: Columns, systems: Systems) -> Array:
    """The longer of two axes comes last, where it is vectorised: that of the systems, or that within one."""
    is_wide = size >= x.shape[1] // size

    def laid_out(row: Array) -> Array:
        return row.reshape(-1, size) if is_wide else row.reshape(-1, size).T

    @jax.checkpoint
    def with_one_of_each(total: Axes, partners: Axes) -> tuple[Axes, None]:
        partners = [row[:, None] if is_wide else row[None] for row in partners]
        return _added(term, parameters, systems, total, own, partners), None

    own, first = in_memory(list(map(laid_out, x))), list(map(laid_out, term.zeros(x)))
    total = lax.scan(with_one_of_each, first, [row.reshape(-1, size).T for row in x])[0]
    return jnp.stack([(row if is_wide else row.T).ravel() for row in total])


def _with_listed(
    term: Term, parameters: Tree, own: Axes, systems: Systems, partners: Array, turn: Array, total: Axes
) -> Axes:
    places = gathered(own, in_memory(lax.dynamic_slice_in_dim(partners, (_AT_ONCE * turn).astype(np.int32), _AT_ONCE)))
    terms = _terms(term, parameters, systems, [row[None] for row in own], places)
    return [so_far + sum(list(rows)) for so_far, rows in zip(total, terms, strict=True)]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _over_near(
    term: Term, size: int, parameters: Tree, x: Columns, systems: Systems, partners: Array, counts: Array
) -> Array:
    """Its loops end with the last pair, on any device."""
    own, most, total = in_memory(list(x)), counts.max(), term.zeros(x)
    is_listed = most < len(partners)
    add = functools.partial(_with_listed, term, parameters, own, systems, partners)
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
        add = functools.partial(_with_listed, term, parameters, list(x), systems, partners)
        turns, total = (-(-counts.max() // _AT_ONCE), len(partners) // _AT_ONCE), term.zeros(x)
        return lax.cond(
            counts.max() < len(partners),
            lambda: jnp.stack(repeat(jax.checkpoint(add), total, *turns)),
            lambda: _over_all(term, size, parameters, x, systems),
        )

    return jax.jvp(bounded, primals[:3], tangents[:3])
