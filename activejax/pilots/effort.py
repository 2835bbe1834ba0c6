"""How many pilots a law gets. That depends on the kind of target alone, so that all calls agree."""

from typing import NamedTuple

import numpy as np

from activejax.densities.target import Target
from activejax.laws.projected import is_picture, takes_pilots
from activejax.particles import Pairs
from activejax.particles.pairs import in_whole_systems

_CELLS = {1: 256, 2: 96, 3: 40}  # of the local potential, on each axis
_ON_GRIDS = 3 * 2**16  # pilots that only look their drift up. Their noise adds about 7% to that of 200,000 samples
_IN_3D, _IN_3D_IF_COSTLY = 2**16, 2**14  # each about a second's work
_CHECKED_WITH_PAIRS, _PILOTS_WITH_PAIRS = 2**15, 2**16  # with half as many pilots, their noise shows in 50,000 samples
_MOST_CHECKED, _MOST_CHECKED_IN_MANY = 2**17, 2**15  # pilots, in up to two dimensions and above three
_CHECKED_COORDINATES, _CHECKED_COORDINATES_IF_COSTLY = 2**20, 2**16  # pilots times dimensions, which set a check's cost
_MANY_COMPONENTS = 40  # of a mixture, which then costs as much as a network
_HUGE_NETWORK = 4096  # floats in a score call, beyond which a check would cost more than most runs


class Effort(NamedTuple):
    checked: int  # fresh pilots of the check, or 0 for none
    references: int  # samples of the target
    pilots: int = 0  # in each cloud, or 0 for no local potential
    cells: int = 0
    clouds: int = 2  # steered apart and averaged, one on each of two cores


def effort_for(target: Target, interaction: Pairs | None = None) -> Effort:
    effort = _with_pilots(target) if takes_pilots(target) else _without_pilots(target)
    if interaction is None:
        return effort
    counts = min(effort.checked, _CHECKED_WITH_PAIRS), min(effort.pilots, _PILOTS_WITH_PAIRS)
    checked, pilots = (n and in_whole_systems(n, interaction) for n in counts)
    return effort._replace(checked=checked, pilots=pilots, references=max(checked, effort.references))


def _with_pilots(target: Target) -> Effort:
    if target.dim < 3:
        return Effort(_MOST_CHECKED, 2 * _MOST_CHECKED, _ON_GRIDS, _CELLS[target.dim])
    pilots = _IN_3D_IF_COSTLY if target.is_network or target.is_costly else _IN_3D
    return Effort(pilots, 2 * pilots, pilots, _CELLS[3])


def _without_pilots(target: Target) -> Effort:
    width = target.floats_per_particle()
    is_costly = target.is_network or width > _MANY_COMPONENTS * target.dim
    coordinates = _CHECKED_COORDINATES_IF_COSTLY if is_costly else _CHECKED_COORDINATES
    checked = min(2 ** int(np.log2(max(coordinates / target.dim, 1))), _MOST_CHECKED_IN_MANY)
    if is_picture(target) or (target.is_network and width > _HUGE_NETWORK) or checked < 4 * target.dim:
        return Effort(0, 0)
    return Effort(checked, checked)
