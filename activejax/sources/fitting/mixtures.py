"""Gaussian mixtures in coordinates of their own, fitted to weighted draws by EM."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from activejax.base.grid import HostDensity
from activejax.base.pytree import replace
from activejax.densities.coordinates import Map, chained, inward, outward
from activejax.sources.charts.bends import unbending
from activejax.sources.charts.hierarchies import conditioning
from activejax.sources.charts.marginals import gaussianising
from activejax.sources.exploring.draws import WeightedDraws
from activejax.sources.exploring.modes import WithGradient

Charting = WithGradient | None  # the density's gradients, by which charts are found; or None for no charts
_WIDE_SHARE, _FREEDOM = 0.2, 3  # of draws that come from a component's Student twin, and its degrees of freedom
_MOST_COMPONENTS = 64  # each costs a matrix product in every score
FEW_AXES = 12  # up to which many small Gaussians can fill a shape. Above, only a good chart helps
_FARTHEST = 1e3  # standard deviations. A chart may send a stray draw beyond all range
_TRIED = 8192  # draws on which the options are compared


def _log_sum(terms: np.ndarray) -> np.ndarray:
    top = terms.max(axis=0)
    return top + np.log(np.exp(np.maximum(terms - top, -99)).sum(axis=0))


def _even_normals(count: int, dim: int, generator: np.random.Generator) -> np.ndarray:
    """A Latin hypercube without correlations, so that a fit to it is noisy only as far as the weights vary."""
    ranks = generator.permuted(np.tile(np.arange(count), (dim, 1)), axis=1).T
    z = special.ndtri((ranks + generator.uniform(size=ranks.shape)) / count)
    return z @ np.linalg.inv(np.linalg.cholesky(z.T @ z / count)).T if count > 40 * dim else z


class Mixture(NamedTuple):
    shares: np.ndarray  # (k,)
    means: np.ndarray
    roots: np.ndarray  # (k, dim, dim) of the covariances
    chart: Map | None = None

    def _radii(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Squared, (k, n). And the log-density of each component at its mean, (k, 1)."""
        columns, radii = np.ascontiguousarray(y.T), np.empty((len(self.means), len(y)))
        for row, mean, inverse in zip(radii, self.means, np.linalg.inv(self.roots), strict=True):
            z = inverse @ (columns - mean[:, None])
            np.einsum("in,in->n", z, z, out=row)
        return radii, -np.linalg.slogdet(self.roots)[1][:, None] - len(columns) / 2 * math.log(2 * math.pi)

    def parts(self, points: np.ndarray) -> np.ndarray:
        """The log of each component's part of the density, (k, n)."""
        radii, heights = self._radii((y := inward(self.chart, points.T)).T)
        return np.log(self.shares)[:, None] + heights - radii / 2 - outward(self.chart, y)[1]

    def draws(self, count: int, generator: np.random.Generator) -> np.ndarray:
        parts = zip(self.means, self.roots, generator.multinomial(count, self.shares), strict=True)
        y = np.concatenate([mean + generator.standard_normal((size, len(mean))) @ root.T for mean, root, size in parts])
        return outward(self.chart, y.T)[0].T

    def weighed(
        self, density: HostDensity, count: int, generator: np.random.Generator
    ) -> tuple[WeightedDraws, np.ndarray]:
        """Draws that reach beyond its tails and favour its light components, and its own log-density at them."""
        dim, drawn = self.means.shape[1], []
        ideal = count * (self.shares + self.shares**0.3 / np.sum(self.shares**0.3)) / 4
        narrow, wide = (np.ceil(2 * ideal * share).astype(int) for share in (1 - _WIDE_SHARE, _WIDE_SHARE))
        for mean, root, some, others in zip(self.means, self.roots, narrow, wide, strict=True):
            z, far = (_even_normals(size, dim, generator) for size in (some, others))
            far *= (_FREEDOM / generator.chisquare(_FREEDOM, (others, 1))) ** 0.5
            drawn.append(mean + np.concatenate([z, far]) @ root.T)
        y = generator.permutation(np.concatenate(drawn))
        radii, heights = self._radii(y)
        student = math.lgamma((_FREEDOM + dim) / 2) - math.lgamma(_FREEDOM / 2) - dim / 2 * math.log(_FREEDOM / 2)
        tails = student - (_FREEDOM + dim) / 2 * np.log1p(radii / _FREEDOM) + np.log(wide / len(y))[:, None]
        proposal = _log_sum(heights + np.logaddexp(np.log(narrow / len(y))[:, None] - radii / 2, tails))
        own = _log_sum(np.log(self.shares)[:, None] + heights - radii / 2)
        x, log_stretch = outward(self.chart, y.T)
        values = density(x.T)
        values = np.where(np.isfinite(values + log_stretch), values, -np.inf)
        return WeightedDraws.of(np.nan_to_num(x.T), values, np.nan_to_num(proposal - log_stretch)), own - log_stretch


def _responsibilities(parts: np.ndarray) -> np.ndarray:
    return np.exp(np.maximum(parts - _log_sum(parts), -99))


def _em(
    y: np.ndarray, weights: np.ndarray, responsibilities: np.ndarray, size: float, steps: int
) -> tuple[Mixture, np.ndarray]:
    """The fit and its `parts`. A component with too few effective draws for a covariance is dropped."""
    y = np.asfortranarray(y)
    for _ in range(steps):
        masses = responsibilities @ weights
        kept = (masses * size > 3 * y.shape[1]) | (masses == masses.max())
        parts, shares = responsibilities[kept] * weights / masses[kept, None], masses[kept] / masses[kept].sum()
        means = parts @ y
        offsets = ((y.T - mean[:, None]) * np.sqrt(part + 1e-60) for part, mean in zip(parts, means, strict=True))
        covariances = np.array([one @ one.T for one in offsets]) * (1 + 1e-12 * np.eye(y.shape[1]))
        # One that rests on a few heavy draws would be flat, so it borrows the others' width.
        borrowed = 1 / (1 + (np.vecdot(parts, parts) * y.shape[1]) ** -4)
        covariances += borrowed[:, None, None] * (np.tensordot(shares, covariances, 1) - covariances)
        mixture = Mixture(shares, means, np.linalg.cholesky(covariances + 1e-200 * np.eye(y.shape[1])))
        responsibilities = _responsibilities(parts := mixture.parts(y))
        if len(responsibilities) == 1:
            break
    return mixture, parts


def _halved(mixture: Mixture, y: np.ndarray, responsibilities: np.ndarray) -> list[np.ndarray]:
    """Ways to split every component in two: across its longest axis, across its skew, and into core and shell."""
    sides = []
    for mean, root, own in zip(mixture.means, mixture.roots, responsibilities, strict=True):
        z, longest = (y - mean) @ np.linalg.inv(root).T, np.linalg.svd(root / y.std(axis=0)[:, None])[2][0]
        excess = np.einsum("ni,ni->n", z, z) - len(mean)
        sides.append([z @ longest > 0, z @ ((own * excess) @ z) > 0, excess > 0])
    return [np.concatenate([responsibilities * side, responsibilities * ~side]) for side in np.swapaxes(sides, 0, 1)]


def fitted(
    cloud: WeightedDraws, last: Mixture | None, charting: Charting, may_grow: bool, independent: float = np.inf
) -> Mixture:
    """The best by Akaike's criterion: the last with new shares, or a fit in some chart, perhaps with more parts."""
    (n, dim), counts = cloud.points.shape, cloud.weights > 1e-15  # a chart can send the others beyond all range
    capped = np.minimum(cloud.weights[counts], n**-0.5)  # so that no few draws decide the fit
    cloud = WeightedDraws._make([*(field[counts] for field in cloud[:3]), capped / capped.sum()])
    size, rows = min(cloud.effective_size(), independent), cloud.resampled(min(n, _TRIED))
    responsibilities = np.ones((1, n)) if last is None else _responsibilities(last.parts(cloud.points))
    charts: list[Map | None] = [None]
    if charting is not None:
        inner = filter(None, [conditioning(cloud, charting), unbending(cloud)])
        charts += filter(
            None, [gaussianising(cloud), *(chained(one, gaussianising(cloud.within(one))) for one in inner)]
        )
    even, options = np.full(len(rows), 1 / len(rows)), []
    for rank, chart in enumerate(charts):
        y = inward(chart, cloud.points[rows].T).T
        log_stretch = outward(chart, y.T)[1].mean()
        fits = [_em(y, even, responsibilities[:, rows], size, 3)]
        if chart is not None and len(responsibilities) > 1:  # a chart can close the gaps between many modes
            fits.append(_em(y, even, np.ones((1, len(rows))), size, 1))
        if may_grow and 2 * len(responsibilities) <= _MOST_COMPONENTS and size > len(responsibilities) * dim**2:
            fits += [_em(y, even, half, size, 8) for half in _halved(fits[0][0], y, _responsibilities(fits[0][1]))]
        for mixture, parts in fits:
            # A map must earn its keep, since τ and D lose their meaning in it.
            cost = len(parts) * (dim + 1) * (dim + 2) / 2 / min(size, len(rows)) + 0.004 * rank
            score = np.nan_to_num(_log_sum(parts).mean() - log_stretch - cost, nan=-np.inf)
            options.append((score, replace(mixture, chart=chart)))
    score, best = max(options, key=lambda option: option[0])
    if last is not None:
        shares = responsibilities @ cloud.weights
        kept = shares > 1e-5
        last = Mixture(shares[kept] / shares[kept].sum(), last.means[kept], last.roots[kept], last.chart)
        if _log_sum(last.parts(cloud.points[rows])).mean() > score + 0.05 and np.isinf(independent):
            return last
    y = inward(best.chart, cloud.points.T).T
    is_near = (np.abs(y - np.median(y[rows], axis=0)) < _FARTHEST * y[rows].std(axis=0)).all(axis=1)
    shares = _responsibilities(replace(best, chart=None).parts(y[is_near]))
    return replace(_em(y[is_near], cloud.weights[is_near], shares, size, 4)[0], chart=best.chart)


def fitted_to_draws(cloud: WeightedDraws, charting: Charting = None) -> Mixture:
    """With as many components as help. The draws are taken to be correlated, as those of chains are."""
    mixture, count = fitted(cloud, None, charting, False), 0
    while len(mixture.shares) > count and len(cloud.points) > _TRIED / 4:
        count, mixture = len(mixture.shares), fitted(cloud, mixture, charting, True, len(cloud.points) / 2)
    return mixture
