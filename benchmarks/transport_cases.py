"""Shapes and chambers drawn at random, with draws and a measure of error that share no code with the package."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import activejax as aj

SIDE = 18.0


class Shape(NamedTuple):
    target: aj.Target | None
    draw: object  # from a count to points


def uniform(rng: np.random.Generator, dim: int = 2) -> Shape:
    return Shape(None, lambda n: rng.uniform(-SIDE / 2, SIDE / 2, (n, dim)))


def mixture(rng: np.random.Generator, dim: int = 2, low: object = -5.0, high: object = 5.0) -> Shape:
    count = rng.integers(2, 6)
    means, widths, weights = (
        rng.uniform(low, high, (count, dim)),
        rng.uniform(0.7, 1.2, count),
        rng.dirichlet([5] * count),
    )

    def draw(n: int) -> np.ndarray:
        which = rng.choice(count, n, p=weights)
        return means[which] + widths[which, None] * rng.normal(size=(n, dim))

    return Shape(aj.targets.GaussianMixture(means, widths[:, None, None] ** 2 * np.eye(dim), weights), draw)


def picture(rng: np.random.Generator) -> Shape:
    """A few bars and a disc, in black and white."""
    ink, centres = np.zeros((72, 72), bool), (np.arange(72) + 0.5) / 4 - SIDE / 2
    x, y = np.meshgrid(centres, centres[::-1])
    for _ in range(3):
        (a, b), angle = rng.uniform(-3, 3, 2), rng.uniform(0, np.pi)
        along, across = (
            (x - a) * np.cos(angle) + (y - b) * np.sin(angle),
            (y - b) * np.cos(angle) - (x - a) * np.sin(angle),
        )
        ink |= (abs(along) < rng.uniform(2, 4)) & (abs(across) < rng.uniform(0.8, 1.2))
    ink |= np.hypot(x - rng.uniform(-5, 5), y - rng.uniform(-5, 5)) < 1.6
    places = np.stack([x[ink], y[ink]], axis=1)
    target = aj.from_image(ink.astype(float), width=SIDE, ink="light")
    return Shape(target, lambda n: rng.choice(places, n) + rng.uniform(-1 / 8, 1 / 8, (n, 2)))


class Case(NamedTuple):
    start: Shape
    end: Shape
    periodic: bool = False
    solid: object = None  # functions of columns, in NumPy or JAX
    flow: object = None
    dim: int = 2

    def chamber(self) -> "aj.Chamber":
        flow = self.flow and (lambda x: jnp.stack(self.flow(x)))
        return aj.Chamber([(-SIDE / 2, SIDE / 2)] * self.dim, self.periodic, self.solid, flow)

    def free(self, shape: Shape, n: int) -> np.ndarray:
        points = shape.draw(n + n // 2)
        is_free = (abs(points) < SIDE / 2).all(axis=1)
        return points[is_free if self.solid is None else is_free & ~self.solid(points.T)][:n]

    def judge(self, n: int = 50_000):
        """From positions to their total variation over that of as many exact draws, on cells of 0.75."""

        def shares(points: np.ndarray) -> np.ndarray:
            bins = 24 if self.dim < 3 else 12
            return np.histogramdd(np.asarray(points, float), bins, [(-SIDE / 2, SIDE / 2)] * self.dim)[0] / len(points)

        exact = shares(many := self.free(self.end, 40 * n))
        floor = np.mean([np.abs(shares(part) - exact).sum() for part in np.split(many[: 16 * n], 16)])
        return lambda points: (np.abs(shares(points) - exact).sum() + 1 - shares(points).sum()) / floor


def case(kind: str, rng: np.random.Generator) -> Case:
    if kind == "uniform":
        return Case(uniform(rng), mixture(rng), periodic=bool(rng.integers(2)))
    if kind == "shape":
        return Case(mixture(rng), mixture(rng))
    if kind == "picture":
        return Case(uniform(rng), picture(rng))
    if kind == "flow":
        turning, (across, down) = rng.uniform(0.05, 0.1), rng.uniform(-0.2, 0.2, 2)
        return Case(mixture(rng), mixture(rng), flow=lambda x: [across - turning * x[1], down + turning * x[0]])
    if kind == "space":
        return Case(uniform(rng, 3), mixture(rng, 3), dim=3)
    top, thickness, centre, radius = rng.uniform([1, 0.2, -3, 1.2], [4, 1, 3, 2])
    sides = mixture(rng, 2, (-6, -5), (-4, 2)), mixture(rng, 2, (4, -5), (6, 2))
    if kind == "wall":
        return Case(*sides, solid=lambda x: (abs(x[0]) < thickness / 2) & (x[1] < top))
    return Case(*sides, solid=lambda x: x[0] ** 2 + (x[1] - centre) ** 2 < radius**2)
