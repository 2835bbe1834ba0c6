"""A population of unequal swimmers."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from activejax.base import checks
from activejax.base.pytree import T, Tree, as_arrays, assemble, assign, numpy_for, pytree, surely
from activejax.base.shapes import Values
from activejax.particles.base import BuiltInSwimmer, Particle, check_particle
from activejax.particles.equivalents import averaged
from activejax.particles.noise import Noise
from activejax.storage.registry import stored


@stored("population")
@pytree
class Population(Particle):
    """A particle that is one of several swimmers, drawn at random for each and kept for the whole run.

    Its `D` and `D_thermal` are their means, and its `tau` is such that D/τ is the mean square of the thrust.

    Args:
        particles: the kinds of swimmer.
        weights: their shares, in any normalisation. By default they are equal.

    Examples:
        >>> aj.Population([aj.AOUP(1.0, D=1.0), aj.AOUP(1.0, D=3.0)], weights=[3, 1]).D
        1.5
    """

    particles: tuple[Particle, ...] = ()
    weights: Values = None

    def __init__(self, particles: Sequence[Particle], weights: ArrayLike | None = None) -> None:
        if not isinstance(particles, Sequence) or not particles:
            raise ValueError("particles must be a list of swimmers, such as [AOUP(1.0), AOUP(2.0)].")
        for particle in particles:
            check_particle(particle, None)
        shares = _checked_shares(weights, len(particles))
        own = [one.weights if isinstance(one, Population) else np.ones(1) for one in particles]
        shares = numpy_for(shares, own).concatenate([share * each for share, each in zip(shares, own, strict=True)])
        assign(self, particles=tuple(kind for one in particles for _, kind in one.shares_and_kinds()), weights=shares)
        D, thermal = averaged(self, lambda kind: kind.D), averaged(self, lambda kind: kind.D_thermal)
        assign(self, tau=D / averaged(self, lambda kind: kind.D / kind.tau), D=D, D_thermal=thermal)
        self.__post_init__()

    def __repr__(self) -> str:
        return f"<Population of {len(self.particles)} kinds>"

    @property
    def name(self) -> str:  # type: ignore[override]
        return "population"

    @property
    def tau_tolerance(self) -> float:  # type: ignore[override]
        return min(kind.tau_tolerance for kind in self.particles)

    def is_heavy(self) -> bool:
        return any(kind.is_heavy() for kind in self.particles)

    def has_plain_form(self) -> bool:
        return False

    def made_ready(self, dim: int) -> Self:
        return assemble(type(self), **{**vars(self), "particles": tuple(one.made_ready(dim) for one in self.particles)})

    def shares_and_kinds(self) -> tuple[tuple[Values, Particle], ...]:
        return tuple((self.weights[number], kind) for number, kind in enumerate(self.particles))

    def drawn_kinds(self, noise: Noise) -> Array:
        return jnp.sum(noise.uniform(1) > jnp.cumsum(self.weights)[:-1, None], axis=0, dtype=np.int32)

    def tabulated(self, fn: Callable[[Particle], Tree]) -> Tree:
        return [_stacked([fn(self.particles[number]) for number in group]) for group in self._groups()]

    def for_each(self, kinds: Array | None, fn: Callable[[Particle, Tree], T], row: Tree = None) -> T:
        """Kinds of one class take a single call, with each of their numbers looked up for each particle."""
        assert kinds is not None
        found = None
        for index, group in enumerate(self._groups()):
            places = np.full(len(self.particles), -1, np.int32)
            places[group] = np.arange(len(group))
            place = jnp.asarray(places)[kinds][None]
            kind, own = self.particles[group[0]], None if row is None else row[index]
            if len(group) > 1:
                stacked = as_arrays(_stacked([self.particles[number] for number in group])), own
                made = fn(*jax.tree.map(operator.itemgetter(place), stacked))
            else:
                made = fn(kind, jax.tree.map(operator.itemgetter(0), own))
            made = jax.tree.map(lambda value: value + jnp.zeros_like(value, shape=(1, len(kinds))), made)
            found = made if found is None else jax.tree.map(functools.partial(jnp.where, place >= 0), made, found)
        return found  # type: ignore[return-value]

    def _groups(self) -> list[list[int]]:
        """The numbers of the kinds that can take one call. A user's swimmer takes its own."""
        groups: dict[object, list[int]] = {}
        for number, kind in enumerate(self.particles):
            groups.setdefault(jax.tree.structure(kind) if isinstance(kind, BuiltInSwimmer) else number, []).append(
                number
            )
        return list(groups.values())


def _stacked(trees: list[T]) -> T:
    return jax.tree.map(lambda *leaves: numpy_for(leaves).stack(leaves, axis=-1), *trees)


def _checked_shares(weights: ArrayLike | None, count: int) -> Values:
    shares = np.ones(count) if weights is None else checks.parameter_array("weights", weights)
    if shares.shape != (count,):
        raise ValueError(f"weights must have one number for each of the {count} particles, not shape {shares.shape}.")
    if surely((shares.min() < 0) | (shares.sum() == 0)):
        raise ValueError("weights must be zero or more, and not all zero.")
    return shares / shares.sum()
