"""A designed protocol: an apparatus's own frames, of which the last holds the pattern."""

import dataclasses
from typing import Any

import numpy as np

from activejax.base.pytree import assemble, is_traced, pytree
from activejax.base.shapes import Values
from activejax.control.calibration.protocol import Protocol
from activejax.control.design.apparatus import Apparatus
from activejax.densities.target import Target
from activejax.engine.planning import Setup
from activejax.laws.chamber import Chamber
from activejax.laws.frames import frames_law
from activejax.laws.pixels import Pixels
from activejax.particles import Particle
from activejax.planners.base import Request
from activejax.planners.frames import FramesPlanner
from activejax.planners.starts import GivenStart, Start, UniformStart
from activejax.storage.registry import stored, stored_name


@stored("designed")
@pytree
class Designed(Protocol):
    """What `design` returns. `frames` holds each different frame once, and `finest` is the time step."""

    frames: Values
    apparatus: Apparatus
    pixels: Pixels
    start_positions: Values  # None for a uniform start
    chamber: Chamber | None = None  # or just the pixels' own edges

    name = "designed"

    @classmethod
    def from_stored(cls, fields: dict[str, Any], dim: int, network: object) -> "Designed":
        if "pixels" not in fields:  # until version 4
            fields = fields | {"pixels": fields["chamber"], "chamber": None}
        return assemble(cls, **{one.name: fields[stored_name(one.name)] for one in dataclasses.fields(cls)})

    def first_places(self) -> Start:
        if self.start_positions is None:
            return UniformStart(self.pixels.low, self.pixels.high)
        return GivenStart(self.start_positions)

    def set_up_run(self, target: Target | None, particle: Particle, request: Request) -> Setup:
        if is_traced(self):
            raise ValueError("A designed protocol sets its own steps, so it cannot be traced. Close over it.")
        self._check_use(target, particle)
        frames = self.pixels.blurred(np.asarray(self.frames), float(self.apparatus.blur))
        fields = {"target": self.target, "chamber": self.chamber, "label": self.name}
        law = frames_law(self.pixels, frames, self.time_left[1:-1], vars(self.apparatus), **fields)
        return Setup(law, FramesPlanner(self.time_left, self.finest, self.first_places()), self.particle)
