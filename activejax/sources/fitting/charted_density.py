"""The user's density in the coordinates of a chart: its values and its gradients."""

from typing import NamedTuple

import numpy as np

from activejax.base.pytree import replace
from activejax.densities.coordinates import Limits, Map, chained, outward
from activejax.sources.domain import Domain
from activejax.sources.exploring.draws import WeightedDraws
from activejax.sources.exploring.walkers import finite_part
from activejax.sources.functions import Function, in_chart
from activejax.sources.patience import Deadline

_DIFFERENCE = 1e-6  # the relative step of a gradient by differences. It leaves ten digits, and is far below most widths


class ChartedDensity(NamedTuple):
    function: Function
    domain: Domain
    chart: Map | None
    deadline: Deadline

    @classmethod
    def of(cls, function: Function, domain: Domain) -> "ChartedDensity":
        return cls(function, domain, domain.unconstraining(), Deadline())

    @property
    def dim(self) -> int:
        return len(self.domain.low)

    def within(self, chart: Map | None) -> "ChartedDensity":
        return replace(self, chart=chained(self.chart, chart))

    def to_user(self, points: np.ndarray) -> np.ndarray:
        return outward(self.chart, points.T)[0].T

    def box(self) -> np.ndarray:
        """The domain's box (2, dim), in the domain's own chart."""
        corners = Limits(self.domain.low, self.domain.high).inward(self.domain.box().T).T
        return np.where(self.domain.sticks < 0, corners, [[-np.inf], [np.inf]])

    def density(self, points: np.ndarray) -> np.ndarray:
        self.deadline.check()
        return in_chart(self.function.within(self.domain), self.chart)(points)

    def as_draws(self, points: np.ndarray) -> WeightedDraws:
        """Evenly weighted, without those that have no density."""
        return WeightedDraws.even(points, finite_part(self.density)(points)).within(None)

    def with_gradient(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With −inf and no gradient where either is not finite."""
        values, gradients = (self._by_differences if self.function.with_gradient is None else self._exactly)(points)
        is_good = np.isfinite(values + gradients.sum(axis=1))
        return np.where(is_good, values, -np.inf), np.where(is_good[:, None], gradients, 0)

    def _exactly(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self.deadline.check()
        x, log_stretch = outward(self.chart, points.T)
        both = self.function.with_gradient(np.nan_to_num(x.T))
        gradients = both[:, 1:] if self.chart is None else self.chart.pulled(points.T, both[:, 1:].T).T
        is_inside = self.domain.holds(x.T) & np.isfinite(x).all(axis=0)
        return np.where(is_inside, both[:, 0] + log_stretch, -np.inf), gradients

    def _by_differences(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steps = _DIFFERENCE * (np.abs(points) + 0.1)
        nearby = points + np.eye(self.dim + 1, self.dim, -1)[:, None] * steps
        values = self.density(nearby.reshape(-1, self.dim)).reshape(self.dim + 1, -1)
        return values[0], (values[1:] - values[0]).T / steps
