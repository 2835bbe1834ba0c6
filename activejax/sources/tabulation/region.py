"""Find the box that holds a density's mass, at any scale and place."""

from typing import NamedTuple

import numpy as np
from scipy import special

from activejax.base.grid import Grid, HostDensity, marginal

_WALKERS = 2048
_FARTHEST = 1e12
_DEPTH = 22.0  # in log-density below the peak: what is lower counts as empty


class Walkers(NamedTuple):
    """Points on the modes that the search reached."""

    points: np.ndarray  # (n, dim)
    values: np.ndarray  # (n,) their log-densities
    log_masses: np.ndarray  # (n,) rough and on the low side: the mass of the mode around each

    def log_total(self) -> float:
        return float(np.quantile(self.log_masses, 0.99))

    def weighty(self, log_total: float) -> "Walkers":
        """Those whose mode matters beside this total mass."""
        keep = self.log_masses > max(log_total, self.log_total()) - 8
        return Walkers(self.points[keep], self.values[keep], self.log_masses[keep])


def refuse_bad_values(values: np.ndarray, points: np.ndarray) -> None:
    for bad, cause, cure in (
        (np.isnan(values), "is NaN", "Return -inf outside the support (jnp.where), or give bounds inside it."),
        (np.isposinf(values), "cannot be normalised: it is +inf", "Check its sign, or give bounds."),
    ):
        if bad.any():
            raise ValueError(f"The log-density {cause} at x = {points[np.argmax(bad)].round(6).tolist()}. {cure}")


def not_normalisable() -> ValueError:
    return ValueError(
        "The log-density cannot be normalised: it does not fall off in every direction. "
        "Check dim and its sign (it is minus an energy), or give bounds."
    )


def search(density: HostDensity, dim: int, bounds: np.ndarray | None, generator: np.random.Generator) -> Walkers:
    """Scatter points over every scale, climb from the good ones, then let them wander on their modes."""

    def evaluate(points: np.ndarray) -> np.ndarray:
        values = density(points)  # far out, rounding can make a sound function NaN or +inf
        allowed = np.abs(points) < _FARTHEST if bounds is None else (bounds[0] <= points) & (points <= bounds[1])
        return np.where(allowed.all(axis=1) & np.isfinite(values), values, -np.inf)

    if bounds is None:
        # Half of the points cover the scales that people mostly use.
        decades = np.concatenate([generator.uniform(-10, 10, 2**18), generator.uniform(-1, 3, 2**18)])
        scales = 10.0 ** decades[:, None] * np.ones(dim)
        points = scales * generator.uniform(-1, 1, scales.shape)
    else:
        points = generator.uniform(bounds[0], bounds[1], (2**19, dim))
        scales = np.broadcast_to(bounds[1] - bounds[0], points.shape)
    values = evaluate(points)
    if not (values > -np.inf).any():
        refuse_bad_values(density(points[-_WALKERS:]), points[-_WALKERS:])
        raise ValueError("The log-density is -inf wherever it was tried. Give bounds that fit its support closely.")
    # The best of each small group climbs to near modes, and random starts to far ones.
    groups = np.argsort(scales[:, 0], kind="stable").reshape(_WALKERS // 2, -1)
    best = groups[np.arange(len(groups)), values[groups].argmax(axis=1)]
    starts = np.concatenate([best, generator.choice(np.flatnonzero(values > -np.inf), _WALKERS // 2)])
    starts = generator.permutation(np.resize(starts[values[starts] > -np.inf], _WALKERS))
    points, values, strides = points[starts], values[starts], 0.1 * scales[starts]
    for step in range(600):
        # One axis at a time, so that each finds its own scale; every fourth move takes all.
        moving = np.ones(dim) if step % 4 == 3 else np.eye(dim)[(step - step // 4) % dim]
        proposals = points + moving * strides * generator.standard_normal(points.shape)
        proposed = evaluate(proposals)
        accepted = proposed >= values - generator.exponential(size=_WALKERS)
        points, values = np.where(accepted[:, None], proposals, points), np.where(accepted, proposed, values)
        if step % 4 != 3:
            strides = strides * np.where(accepted, 1.6, 0.625)[:, None] ** (moving * (1 if step < 450 else 0.3))
    walkers = Walkers(points, values, values + np.log(strides / 2).sum(axis=1))
    if values.max() > 1e30 or np.abs(walkers.weighty(-np.inf).points).max() > _FARTHEST / 100:
        raise not_normalisable()
    return walkers


def scan(density: HostDensity, low: np.ndarray, high: np.ndarray) -> tuple[Grid, np.ndarray, float]:
    """A coarse grid on a box, the share of the mass in each cell, and the log of the total."""
    grid = Grid.of_cells(low, high, ({1: 2**15, 2: 512, 3: 72}[len(low)],) * len(low))
    values = np.nan_to_num(density(grid.points()), nan=-1e300, posinf=-1e300, neginf=-1e300).reshape(grid.shape)
    total = special.logsumexp(values)
    return grid, np.exp(values - total), float(total + np.log(grid.spacing).sum())


def enclosing_box(density: HostDensity, walkers: Walkers) -> tuple[np.ndarray, np.ndarray]:
    """Grow a box around the walkers until its borders hold no mass."""
    points = walkers.weighty(-np.inf).points
    points = np.concatenate([points, walkers.points[walkers.values > walkers.values.max() - _DEPTH / 2]])
    margin = 0.2 * np.ptp(points, axis=0) + 1e-7 * np.abs(points).max(axis=0)
    low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
    while np.max(high - low) < _FARTHEST:
        _, shares, log_total = scan(density, low, high)
        shares *= np.exp(min(log_total - walkers.log_total(), 0))  # a wide box can miss the core
        rims = [np.array_split(marginal(shares, axis), 24) for axis in range(len(low))]
        crowded = np.array([(rim[0].sum(), rim[-1].sum()) for rim in rims]).T > 1e-6
        if not crowded.any():
            return low, high
        low, high = low - crowded[0] * (high - low) / 2, high + crowded[1] * (high - low) / 2
    raise not_normalisable()


def trimmed_box(
    density: HostDensity, walkers: Walkers, low: np.ndarray, high: np.ndarray, tail: float
) -> tuple[np.ndarray, np.ndarray]:
    """Shrink a box until it cuts off about `tail` of the mass on each side."""
    for _ in range(30):
        grid, shares, log_total = scan(density, low, high)
        # A mode too narrow for this grid is still known to the walkers.
        found = walkers.weighty(log_total)
        nodes = np.clip((found.points - low) // grid.spacing, 0, np.array(grid.shape) - 1).astype(int)
        with np.errstate(divide="ignore"):
            seen = np.log(shares[tuple(nodes.T)]) + log_total - np.log(grid.spacing).sum()
        hidden = found.points[found.values > seen + 3]
        ends, cut = [], min(tail * np.exp(np.clip(walkers.log_total() - log_total, 0, 50)), 0.1)
        for axis, positions in enumerate(grid.axes()):
            span = positions[np.searchsorted(np.cumsum(marginal(shares, axis))[:-1], [cut, 1 - cut])]
            span = np.concatenate([span, hidden[:, axis]])
            ends.append((span.min(), span.max()))
        new_low = np.maximum(np.array(ends)[:, 0] - 2 * grid.spacing, low)
        new_high = np.minimum(np.array(ends)[:, 1] + 2 * grid.spacing, high)
        settled = (new_high - new_low > 0.5 * (high - low)).all()
        low, high = new_low, new_high
        if settled:
            break
    return low, high
