"""A designed protocol: an apparatus's own frames, of which the last holds the pattern."""

import numpy as np

from activejax.base.pytree import is_traced, pytree
from activejax.base.shapes import Values
from activejax.control.calibration.protocol import Protocol
from activejax.control.design.apparatus import Apparatus
from activejax.densities.target import Target
from activejax.laws.chamber import Chamber
from activejax.laws.frames import Shown, shown
from activejax.laws.starts import GivenStart, Start, UniformStart
from activejax.particles import Particle
from activejax.storage.registry import stored


@stored("designed")
@pytree
class Designed(Protocol):
    """What `design` returns. `_frames` holds each different frame once, and `_finest` is the time step."""

    _frames: Values
    apparatus: Apparatus
    _chamber: Chamber
    _start_positions: Values  # None for a uniform start

    name = "designed"

    def _start(self) -> Start:
        if self._start_positions is None:
            return UniformStart(self._chamber.low, self._chamber.high)
        return GivenStart(self._start_positions)

    def _method(self, target: Target | None, particle: Particle) -> Shown:  # type: ignore[override]
        if is_traced(self):
            raise ValueError("A designed protocol sets its own steps, so it cannot be traced. Close over it.")
        self._check_use(target, particle)
        frames = self._chamber.blurred(np.asarray(self._frames), float(self.apparatus.blur))
        timing = self._time_left[0], self._finest, self._start()
        fields = {"timing": timing, "target": self.target, "label": self.name}
        return shown(self._chamber, frames, self._time_left[1:-1], vars(self.apparatus), **fields)
