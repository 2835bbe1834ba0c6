"""Which particles count as lost at the end of a run."""

import jax.numpy as jnp

from activejax.base.shapes import Columns, Mask
from activejax.densities.coordinates import inward
from activejax.densities.extent import wrapped
from activejax.laws.base import Law
from activejax.laws.chamber import Chamber
from activejax.particles import Particle

_STRAY_RUNS = 3  # persistence lengths by which a sound particle may overshoot the margin around its target


def lost_at_end(law: Law, particle: Particle, x: Columns, chamber: Chamber | None = None) -> Mask:
    """Not finite, out of view, or farther from the target's box than its width and a few persistence lengths."""
    space = law.space().within(chamber)
    if space.chamber is not None:
        return ~jnp.isfinite(x).all(axis=0)
    if space.pixels is not None:
        return (space.pixels.locate(x)[2] != 0).any(axis=0)
    if law.target is None:
        return ~jnp.isfinite(x).all(axis=0)
    if space.coordinates is None:  # particles move in the user's coordinates, even if the target has others
        x = inward(law.target.coordinate_map(), x)
    extent = law.target.compute_extent()
    x = wrapped(x, extent.periodic_axes)
    margin = jnp.max(extent.high - extent.low) + _STRAY_RUNS * jnp.sqrt(particle.D * particle.tau)
    return ~jnp.all((x > extent.low[:, None] - margin) & (x < extent.high[:, None] + margin), axis=0)
