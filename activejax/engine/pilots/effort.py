"""How many pilots a fit takes. That depends on the kinds of target and swimmer alone, so that all calls agree."""

from typing import NamedTuple

import numpy as np

from activejax.base.pytree import replace
from activejax.laws.projected import Projected
from activejax.particles import Pairs, Particle
from activejax.particles.pairs import in_whole_systems

_CLOUDS = 2  # fitted apart and averaged, one on each of two cores
_HUGE_NETWORK = 4096  # floats in a score call, beyond which a check would cost more than most runs
_MANY_COMPONENTS = 40  # of a mixture, which then costs as much as a network
_LEAST_PILOTS = 8
_MOST_WITH_PAIRS = {"pilots": 2**12, "local_pilots": 2**15, "checked": 2**15}  # each of which takes far more steps


class Effort(NamedTuple):
    """Counts are for each cloud. A fit's noise adds about (functions fitted)/(pilots) to the samples' χ²."""

    pilots: int  # for the weights
    checked: int  # fresh pilots of the check, in all; or 0
    has_feedback: bool = True
    clouds: int = _CLOUDS
    local_pilots: int = 0  # 0 for no local potential
    cells: int = 0  # of the local potential, on each axis
    smoothing: float = 0.0  # the width of its kernel, over that of the finest feature
    kept: float = 0.0  # the share of the last step's potential that the next starts from, which undoes some smoothing


def default_effort(law: Projected, particle: Particle, interaction: Pairs | None = None) -> Effort:
    effort = _for_target(law, particle)
    if len(particle.kinds_in()) > 1:  # the feedback's probe also measures what unequal noise does
        effort = replace(effort, has_feedback=True)
    if particle.is_heavy():  # their momentum remembers the last potential already
        effort = replace(effort, kept=0.0)
    if interaction is None:
        return effort
    counts = {name: getattr(effort, name) for name in _MOST_WITH_PAIRS}
    fewer = {
        name: count and in_whole_systems(min(count, _MOST_WITH_PAIRS[name]), interaction)
        for name, count in counts.items()
    }
    return replace(effort, **fewer)


def _for_target(law: Projected, particle: Particle) -> Effort:
    target = law.target
    if law.dim > 3:
        return _in_many_dimensions(law)
    is_cheap = not (target.is_costly or target.is_network or target.has_edges)
    pilots = 2**14 if is_cheap else 2**12 if target.is_network else 2**13
    if target.differs_by_particle:  # one potential of the position cannot suit every condition
        local_pilots = 0
    elif law.is_worth_tabulating():  # then the local pilots only look the drift up
        local_pilots = 3 * 2**16 if is_cheap else 2**16 if target.is_network else 2**17
    else:
        local_pilots = 0 if target.is_costly else 2**14 if target.is_network else 2**16
    effort = Effort(pilots, checked=min(max(local_pilots, pilots), 2**17), local_pilots=local_pilots)
    # Edges, and swimmers of fixed speed, leave finer errors. Elsewhere a fine kernel would mostly fit noise.
    return with_local_grid(effort, law.dim, is_fine=target.has_edges or particle.tau_tolerance < 1)


def with_local_grid(effort: Effort, dim: int, is_fine: bool) -> Effort:
    if is_fine:
        return replace(effort, cells=(512, 128, 32)[dim - 1], smoothing=(0.1, 0.35, 0.5)[dim - 1], kept=0.8)
    return replace(effort, cells=(256, 64, 32)[dim - 1], smoothing=(0.4, 0.8, 0.8)[dim - 1], kept=0.5)


def _in_many_dimensions(law: Projected) -> Effort:
    """Every axis is a sample, so few pilots serve."""
    target = law.target
    if target.image_shape is not None or (target.is_network and target.floats_per_particle() > _HUGE_NETWORK):
        return Effort(max(2**12 // law.dim, _LEAST_PILOTS), checked=0, has_feedback=False)
    is_costly = target.is_network or target.floats_per_particle() > _MANY_COMPONENTS * law.dim
    coordinates, most = (2**15, 2**11) if is_costly else (2**18, 2**14)
    pilots = int(np.clip(coordinates // law.dim, _LEAST_PILOTS, most))
    return Effort(pilots, checked=2 * pilots)
