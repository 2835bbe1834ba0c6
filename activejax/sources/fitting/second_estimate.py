"""A second look for the mass, by tempering from a wide Gaussian. It shares no start with the search for modes."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from activejax.sources.exploring.tempering import Tilt, UnreachableError, tempered
from activejax.sources.fitting.charted_density import Space

_MOST_AXES = 40  # above which so few walkers say little
_LOGIT_WIDTH = 1.8  # the s.d. of the logit of a uniform variable
_WIDER = 5.0  # than the mass that is known


class Witnesses(NamedTuple):
    """Places where mass was seen. A surrogate must account for them."""

    places: np.ndarray  # (k, dim) in the user's coordinates
    log_masses: np.ndarray


class Reference(NamedTuple):
    """A Gaussian with independent axes, where the domain's chart has no limits."""

    centre: np.ndarray
    widths: np.ndarray

    @classmethod
    def around(cls, space: Space, points: np.ndarray) -> "Reference":
        """It spans these draws and the origin, or on a limited axis the whole range."""
        low, middle, high = np.quantile(points, [0.16, 0.5, 0.84], axis=0)
        box, is_logit = space.box(), np.isfinite(space.domain.low + space.domain.high) | (space.domain.sticks >= 0)
        widths = np.hypot(np.where(is_logit, _LOGIT_WIDTH, _WIDER * (high - low) / 2), middle / 2)
        is_boxed = np.isfinite(box).all(axis=0)
        centre = np.where(is_boxed, box.mean(axis=0), np.where(is_logit, 0, middle / 2))
        return cls(centre, np.where(is_boxed, np.ptp(box, axis=0) / 4, widths) + 1e-100)


def tempered_draws(space: Space, reference: Reference, generator: Generator, walkers: int = 512) -> Witnesses:
    """Their masses add up to its estimate of the evidence. There are none if it cannot be made."""
    centre, widths = reference
    constant = np.log(widths).sum() + space.dim / 2 * math.log(2 * math.pi)

    def log_weight(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = space.with_gradient(centre + widths * z.T)
        return values + np.sum(z**2, axis=0) / 2 + constant, (widths * gradients).T + z

    nothing = Witnesses(np.empty((0, space.dim)), np.empty(0))
    if space.dim > _MOST_AXES:
        return nothing
    walkers //= 4 if space.function.is_costly else 1
    try:
        z, log_evidence = tempered(
            Tilt(np.negative, log_weight), generator.standard_normal((space.dim, walkers)), generator, lambda _: None
        )
    except (UnreachableError, np.linalg.LinAlgError):
        return nothing
    return Witnesses(space.to_user(centre + widths * z.T), np.full(z.shape[1], log_evidence - math.log(z.shape[1])))
