"""The user's density in the coordinates of a chart: its values, its gradients, and chains in it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from activejax.base.pytree import replace
from activejax.densities.coordinates import Map, chained, outward
from activejax.sources.domain import Domain
from activejax.sources.functions import Function, in_chart


class Space(NamedTuple):
    function: Function
    domain: Domain
    chart: Map | None
    traced: Callable[[Map | None, Array], Array]  # one object serves all charts, so that chains compile once

    @classmethod
    def of(cls, function: Function, domain: Domain) -> "Space":
        @jax.custom_jvp
        def value(x: Array) -> Array:
            return function.traced(x)[0]

        @value.defjvp
        def change(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            both = function.traced(*primals)
            return both[0], both[1:] @ tangents[0]

        def traced(chart: Map | None, y: Array) -> Array:
            x, log_stretch = outward(chart, y[:, None])
            found = value(x[:, 0]) + log_stretch[0]
            return jnp.where(domain.holds(x[:, 0]) & jnp.isfinite(found), found, -jnp.inf)

        return cls(function, domain, domain.unconstraining(), traced)

    def within(self, chart: Map | None) -> "Space":
        return replace(self, chart=chained(self.chart, chart))

    def to_user(self, points: np.ndarray) -> np.ndarray:
        return outward(self.chart, points.T)[0].T

    def density(self, points: np.ndarray) -> np.ndarray:
        return in_chart(self.function.within(self.domain), self.chart)(points)

    def sloped(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With −inf and no slope where either is not finite. The chart must be the domain's own, or None."""
        x, log_stretch = outward(self.chart, points.T)
        both = self.function.sloped(np.nan_to_num(x.T))
        slopes = both[:, 1:] if self.chart is None else self.chart.pulled(points.T, both[:, 1:].T).T
        is_good = self.domain.holds(x.T) & np.isfinite(both[:, 0] + log_stretch + slopes.sum(axis=1) + x.sum(axis=0))
        return np.where(is_good, both[:, 0] + log_stretch, -np.inf), np.where(is_good[:, None], slopes, 0)

    def chains(self, points: np.ndarray, rounds: int, generator: np.random.Generator) -> np.ndarray:
        from activejax.sources.exploring.hmc import advanced  # BlackJAX is slow to import, and often not needed

        with jax.enable_x64(self.function.dtype == np.float64):
            return advanced(jax.tree_util.Partial(self.traced, self.chart), points, rounds, generator)
