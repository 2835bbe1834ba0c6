"""Fit the projected law: its weights on a small cloud of pilots, and then its local potential on a large one."""

import functools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from activejax.base.compiling import CHUNK, accepted
from activejax.base.progress import Advance
from activejax.base.pytree import Tree, as_arrays, inside_transformation, is_traced, replace
from activejax.base.shapes import Values
from activejax.base.threads import on_all_cores
from activejax.densities.target import extent_of
from activejax.engine.dynamics import Dynamics
from activejax.engine.gradient_grids import gradient_grids
from activejax.engine.pilots.effort import Effort
from activejax.engine.pilots.local import fitted_local
from activejax.engine.pilots.weights import fitted_weights
from activejax.engine.planning import assembled, fit_for
from activejax.engine.step_table import step_table
from activejax.laws.projected import Projected
from activejax.particles import Particle
from activejax.planners.base import Plan, Request

STAGES = 2
_SEED_STEP = np.array([[0x9E3779B1, 0]], np.uint32)  # from one cloud to the next


def fitted(
    law: Projected, particle: Particle, plan: Plan, request: Request, effort: Effort, seed: Values, advance: Advance
) -> Dynamics:
    particle, interaction = as_arrays((particle, request.interaction))
    plan = fit_for(plan, replace(law, times=plan.time_left), particle, particle, request)
    law = replace(law, times=plan.time_left)
    unfitted = Dynamics(law, particle, particle, plan, step_table(law, particle, particle, plan), None, interaction)
    seeds = seed[None] + np.arange(1, 2 * effort.clouds + 1, dtype=np.uint32)[:, None] * _SEED_STEP
    weights = _averaged(fitted_weights, unfitted, effort, seeds[: effort.clouds])
    dynamics = assembled(replace(law, weights=weights), particle, particle, plan, interaction=interaction)
    advance(1)
    if effort.local_pilots:
        given = dynamics, as_arrays(extent_of(law.target))
        dynamics = _with_local(dynamics, _averaged(fitted_local, given, effort, seeds[effort.clouds :]))
    advance(1)
    return dynamics


def _averaged(fit: jax.stages.Wrapped, given: Tree, effort: Effort, seeds: Values) -> Tree:
    """Over clouds with these seeds."""
    if is_traced((given, seeds)) or inside_transformation():
        fits = jax.lax.map(lambda seed: fit(given, seed, effort), jnp.asarray(seeds))
        return jax.tree.map(lambda parts: parts.mean(axis=0), fits)
    compiled = fit.lower(given, seeds[0], effort).compile(accepted(CHUNK))
    fits = on_all_cores(functools.partial(compiled, given), seeds)
    return as_arrays(jax.tree.map(lambda *parts: np.mean(parts, axis=0), *fits))


def _with_local(dynamics: Dynamics, local: Tree) -> Dynamics:
    """Its gradient is added to the grids, which spares working out the scores on them again."""
    law, grids = replace(cast(Projected, dynamics.law), local=local), dynamics.grids
    if grids is not None:
        alone = gradient_grids(replace(law, weights=None), dynamics.particle, dynamics.plan, dynamics.table, id)
        grids = replace(grids, values=grids.values + alone.values)  # type: ignore[union-attr]
    return replace(dynamics, law=law, grids=grids)
