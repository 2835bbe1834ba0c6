"""One chunk of particles, from the start to the end, with all that a result needs to know of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from activejax.base.pytree import Tree, pytree, static
from activejax.base.shapes import Ids, Mask, Number, Values
from activejax.engine.dynamics import Dynamics, Particles
from activejax.engine.energetics import Energies, Ledger
from activejax.engine.scan import Moment, Observer, scanned
from activejax.engine.step_watch import StepWatch, Strains
from activejax.laws.losses import lost_at_end
from activejax.particles.noise import Noise

MOST_MEASURED = 2048  # particles on which the force is measured, which gives it to about 1%


@pytree
class Job:
    dynamics: Dynamics
    seed: Values
    start_seed: Values  # the same, but for a second run from the same places
    recorded: Values = None  # (snapshots,) rising indices into the time grid
    measured: Values = 0  # how many of the first particles the force is measured on
    is_mapped: Values = True  # whether the final positions are in the user's coordinates
    keeps: str | None = static(default=None)  # as for `scanned`
    has_ledger: bool = static(default=False)  # whether work and heat are summed


class Outcome(NamedTuple):
    """Particles are on the first axis, so that chunks join by concatenation."""

    positions: Values  # (n, dim)
    lost: Values  # (n,)
    history: Values  # (n, snapshots, 2, dim): positions and velocities; or None
    drift_squares: Values  # (chunks, steps + 1), summed over the measured particles and the axes
    energies: Energies | None = None
    faults: Values = None  # (n,) counts of the steps that were too long, if they are watched
    strains: Strains | None = None  # (chunks, steps + 1)

    def of_particles(self) -> "Outcome":
        return self._replace(drift_squares=None, strains=None)

    def of_steps(self) -> dict[str, Tree]:
        return {"drift_squares": self.drift_squares, "strains": self.strains}


class _ForceMeter(Observer):
    def __init__(self, is_measured: Mask) -> None:
        self.is_measured = is_measured[None, :MOST_MEASURED]

    def seen(self, dynamics: Dynamics, state: None, moment: Moment) -> tuple[None, Number]:
        squares = lax.stop_gradient(moment.drift[:, :MOST_MEASURED]) ** 2
        return None, jnp.sum(jnp.where(self.is_measured & (squares < jnp.inf), squares, 0))


class _Camera(Observer):
    """Every step overwrites the next snapshot that is due. A spare last slot takes the rest."""

    def __init__(self, recorded: Array) -> None:
        self.recorded = recorded

    def begun(self, dynamics: Dynamics, particles: Particles) -> Array:
        return jnp.zeros((len(self.recorded) + 1, 2, *particles.x.shape), particles.x.dtype)

    def seen(self, dynamics: Dynamics, state: Array, moment: Moment) -> tuple[Array, None]:
        picture = jnp.stack(dynamics.observed(moment.after, moment.step.interval.s1))
        return lax.dynamic_update_index_in_dim(state, picture, jnp.sum(self.recorded < moment.row), axis=0), None


def integrate(job: Job, ids: Ids) -> Outcome:
    """Run the particles with these numbers."""
    dynamics, noise = job.dynamics.for_particles(ids), Noise(job.seed, ids)
    observers: dict[str, Observer] = {"force": _ForceMeter(ids < job.measured)}
    observers |= {} if job.recorded is None else {"history": _Camera(job.recorded)}
    observers |= {"ledger": Ledger()} if job.has_ledger else {}
    observers |= {} if dynamics.plan.core is None else {"watch": StepWatch()}
    first = dynamics.placed(Noise(job.start_seed, ids), noise)
    last, states, records = scanned(dynamics, first, noise, observers, job.keeps)

    x, space, history = dynamics.observed(last, dynamics.plan.time_left[-1])[0], dynamics.space(), None
    if job.recorded is not None:
        history = jax.vmap(lambda seen: jnp.stack(space.motion_to_user(*seen)))(states["history"][:-1])
        history = jnp.moveaxis(history, -1, 0)
    positions = jnp.where(job.is_mapped, space.to_user(x), space.wrapped(x))
    energies = Ledger.closed(dynamics, states["ledger"], last) if job.has_ledger else None
    lost = lost_at_end(dynamics.law, dynamics.swimmer, x, dynamics.chamber)
    outcome = Outcome(positions.T, lost, history, records["force"][None], energies)
    if "watch" not in states:
        return outcome
    faults, strains = states["watch"].counts, jax.tree.map(lambda column: column[None], records["watch"])
    return outcome._replace(lost=lost | (faults > 0), faults=faults, strains=strains)
