"""Warnings about a planned run, whatever its method."""

from collections.abc import Callable
from typing import Any

import numpy as np

from activejax.base import checks
from activejax.base.pytree import float_type
from activejax.densities.extent import Extent
from activejax.laws.schedule import Plan, Request
from activejax.particles import Particle

Blur = Callable[[float], Any]  # the variance by which the cloud is blurred at a time left


def advise_on_plan(plan: Plan, request: Request, particle: Particle, extent: Extent, blur: Blur) -> None:
    if request.paper or request.T is not None:
        _advise_on_duration(float(plan.time_left[0]), request.paper, particle, extent, blur)
    rounding = np.finfo(float_type()).eps * np.abs(extent.mean).max()
    if rounding > 0.05 * extent.feature**0.5:
        checks.warn(
            f"The target lies so far from the origin that {float_type()} rounds positions to {rounding:.2g}, which "
            "spoils its detail. Move it to the origin, or set JAX_ENABLE_X64=1."
        )


def _advise_on_duration(T: float, is_paper: bool, particle: Particle, extent: Extent, blur: Blur) -> None:
    """The start is Gaussian, so the blur must hide all of the target that is not."""
    widest = float(np.linalg.eigvalsh(extent.gram())[-1])
    to_hide = widest + float(extent.mean @ extent.mean) if is_paper else widest - float(extent.feature)
    if 2 * float(blur(T)) < to_hide - 0.01 * widest:
        cure = "the default schedule" if is_paper else "the default T"
        checks.warn(
            f"T = {T:.3g} is too short for particles to cross this target, so the start may not be forgotten and the "
            f"samples may be biased. Use {cure}, or a T of {float(particle._time_to_spread(2 * to_hide)):.2g} or more."
        )
