"""Forces between particles."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from activejax.base import checks
from activejax.base.pytree import Scalar, assign, float_type, pytree, static, surely
from activejax.base.shapes import Columns, PerParticle, Values
from activejax.particles.neighbours import (
    NeighbourList,
    Systems,
    Term,
    empty_list,
    just_inside,
    refreshed,
    summed_over_pairs,
)


class Pushed(NamedTuple):
    """What pair forces came to where the drift was last taken."""

    drift: Columns
    listed: NeighbourList | None


@pytree
class Pairs:
    """A force between any two particles of one system, to pass as `interaction`.

    A run is differentiable in whatever `energy` closes over.

    Args:
        energy: `energy(r)` for one distance, in energy over the drag, so that its drift is −energy′(r). JAX must be
            able to trace it. Particles start wherever chance puts them, so its force should stay bounded near 0.
        size: the number of particles in a system. Each `size` rows in turn are one, and systems are independent.
        cutoff: the distance from which there is no force. With one, time and memory grow linearly with `size`.

    Examples:
        >>> repulsion = aj.Pairs(lambda r: (1 - r) ** 2, size=2, cutoff=1.0)
        >>> still = aj.from_potential(lambda x, time_left: 0.0, T=5.0, start=[[-0.1], [0.1]])
        >>> result = aj.sample(jax.random.key(0), None, aj.AOUP(1.0, D=1e-9), 2, method=still, interaction=repulsion)
        >>> [round(x, 2) for x in result.positions[:, 0].tolist()]
        [-0.5, 0.5]
    """

    _constants: list[Array]  # the traced values that the function closes over
    _fn: Callable[..., Array] = static()
    size: int = static()
    cutoff: Scalar | None = None

    def __init__(self, energy: Callable[[Array], ArrayLike], size: int, cutoff: Scalar | None = None) -> None:
        size, cutoff = checks.count("size", size), None if cutoff is None else checks.positive("cutoff", cutoff)
        if not callable(energy):
            raise ValueError(f"energy must be a function of the distance, not {type(energy).__name__}.")
        distance = np.ones((), float_type())
        try:
            fn, constants = jax.closure_convert(lambda r: jnp.asarray(energy(r), r.dtype).reshape(()), distance)
        except (TypeError, jax.errors.JAXIndexError) as error:
            raise ValueError(
                f"energy must give one number for one distance, and be written with jax.numpy ({checks.cause(error)})."
            ) from None
        assign(self, _constants=constants, _fn=fn, size=size, cutoff=cutoff)
        if cutoff is not None and surely(~jnp.isfinite(near := self._energy(0.99 * cutoff * distance))):
            raise ValueError(f"energy is {near} just inside the cutoff. It must be finite there.")

    def __repr__(self) -> str:
        return f"<Pairs in systems of {self.size}>"

    def _energy(self, r: Values) -> Array:
        return self._fn(jnp.asarray(r, float_type()), *self._constants)

    def profile(self, r: Values) -> tuple[Array, Array, Array]:
        """The energy, the repulsion and the stiffness at these distances."""
        slope = jax.grad(self._energy)
        return jax.vmap(self._energy)(r), -jax.vmap(slope)(r), jax.vmap(jax.grad(slope))(r)

    def pushed(self, x: Columns, periodic_axes: Values, listed: NeighbourList | None = None) -> Pushed:
        """With an earlier list, if there is one."""
        return Pushed(*self._summed(Term(_push_over_distance, True), x, periodic_axes, listed))

    def at_rest(self, x: Columns) -> Pushed:
        """Before the first step."""
        return Pushed(jnp.zeros_like(x), empty_list(x, self.size, self.cutoff))

    def energies(self, x: Columns, periodic_axes: Values) -> PerParticle:
        """Half of each pair's energy for each of the two. It is measured from its value at the cutoff."""
        return self._summed(Term(_half_energy, False), x, periodic_axes, None)[0][0]

    def _summed(
        self, term: Term, x: Columns, periodic_axes: Values, listed: NeighbourList | None
    ) -> tuple[Array, NeighbourList | None]:
        systems, listed = Systems.of(self.cutoff, periodic_axes), listed or empty_list(x, self.size, self.cutoff)
        listed = None if listed is None else refreshed(listed, x, self.size, systems)
        return summed_over_pairs(term, self, x, self.size, systems, listed), listed

    def check_count(self, n: int) -> None:
        if n % self.size:
            whole = max(round(n / self.size), 1) * self.size
            raise ValueError(f"n = {n:,} is no multiple of the systems' size, {self.size:,}. Take {whole:,}.")


def _push_over_distance(pairs: Pairs, r: Array) -> Array:
    return -jnp.vectorize(jax.grad(pairs._energy))(r) / r


def _half_energy(pairs: Pairs, r: Array) -> Array:
    level = 0 if pairs.cutoff is None else pairs._energy(just_inside(pairs.cutoff, r.dtype))
    return (jnp.vectorize(pairs._energy)(r) - level) / 2


def checked_interaction(interaction: object) -> Pairs | None:
    if interaction is not None and not isinstance(interaction, Pairs):
        raise ValueError(f"interaction must be Pairs(energy, size), not {type(interaction).__name__}.")
    return interaction


def in_whole_systems(n: int, interaction: Pairs | None) -> int:
    """About this many particles."""
    return n if interaction is None else max(n // interaction.size, 1) * interaction.size
