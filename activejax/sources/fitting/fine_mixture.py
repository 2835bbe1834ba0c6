"""Thousands of small Gaussians, for shapes that no chart makes simple: shells, plateaus, and the orbits of atoms.

The mixture is split, fitted by EM to weighted draws, and then drawn from and weighed again, until it passes its check.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.random import Generator

from activejax.base.linalg import product
from activejax.base.pytree import replace
from activejax.base.threads import on_all_cores
from activejax.densities.coordinates import Affine, Map, Then, outward
from activejax.densities.many_gaussians import exponents, monomials
from activejax.sources.exploring.draws import WeightedDraws
from activejax.sources.exploring.walkers import finite_part
from activejax.sources.fitting.charted_density import ChartedDensity
from activejax.sources.fitting.mixtures import Mixture
from activejax.sources.fitting.verdict import Attempt, judged, level_bias

_COMPONENTS = (128, 256, 512, 1024, 2048)  # doubled until the check passes
_PROBES, _MOST_EXCESS = 32, 30.0  # draws by which a component is judged, and the most nats that one of them counts for
_DRAWS_EACH, _LEAST_DRAWS = 384, 2**17  # so that a component's covariance is not mostly noise
_EM_STEPS, _FIRST_EM_STEPS = 5, 20  # a split mixture starts near its fit, and the first does not
_BATCH = 128  # points whose exponents fit the cache
_WIDE_SHARE, _WIDER = 0.2, 2.5  # of the draws that come from wider twins, and the ratio of the variances
# The likeliest mixture spills over every edge and bend. Narrower components keep the mass where the density is.
_NARROWINGS = (1.0, 0.92, 0.85, 0.75, 0.65, 0.55, 0.45)
# A light component can collapse onto a few draws, and the thinnest sets a run's steps. None may be much thinner than
# those that hold this share of the mass.
_THIN_SHARE, _THINNER = 0.02, 0.5


class _Gaussians(NamedTuple):
    shares: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    def exponents(self) -> np.ndarray:
        log_volumes = np.linalg.slogdet(2 * math.pi * self.covariances)[1] / 2
        return exponents(self.means, np.log(self.shares) - log_volumes, np.linalg.inv(self.covariances)).astype(
            np.float32
        )

    def log_density(self, y: np.ndarray) -> np.ndarray:
        weights = _padded(self.exponents())
        halves = on_all_cores(lambda half: _log_sums(weights, half), _halves(y))
        return np.concatenate(halves, axis=None, dtype=np.float64)[: len(y)]

    def draws(self, count: int, generator: Generator) -> np.ndarray:
        which, roots = generator.choice(len(self.shares), count, p=self.shares), np.linalg.cholesky(self.covariances)
        return self.means[which] + np.einsum("nij,nj->ni", roots[which], generator.normal(size=(count, roots.shape[1])))

    def scaled(self, factor: float) -> "_Gaussians":
        return replace(self, covariances=factor * self.covariances)

    def thickened(self) -> "_Gaussians":
        variances, axes = np.linalg.eigh(self.covariances)
        least = _THINNER * np.quantile(variances[:, 0], _THIN_SHARE, weights=self.shares, method="inverted_cdf")
        return replace(self, covariances=(axes * np.maximum(variances, least)[:, None]) @ axes.mT)


def _padded(weights: np.ndarray) -> np.ndarray:
    """To a power of two, with components of no weight, so that few shapes are compiled."""
    spare = np.zeros((2 ** math.ceil(math.log2(len(weights))) - len(weights), weights.shape[1]), weights.dtype)
    spare[:, 0] = -1e30
    return np.concatenate([weights, spare])


def _halves(rows: np.ndarray) -> np.ndarray:
    """Shape (2, batches, batch, ...), with zeros at the end."""
    spare = np.zeros((-len(rows) % (2 * _BATCH), *rows.shape[1:]))
    return np.concatenate([rows, spare], dtype=np.float32).reshape(2, -1, _BATCH, *rows.shape[1:])


@jax.jit
def _log_sums(weights: Array, batches: Array) -> Array:
    return lax.map(lambda y: jax.nn.logsumexp(product(monomials(y.T).T, weights.T), axis=1), batches)


@jax.jit
def _moments(weights: Array, batches: Array, masses: Array) -> Array:
    """The sums of the monomials, by each component's responsibility. (monomials, k)"""

    def add(total: Array, batch: tuple[Array, Array]) -> tuple[Array, None]:
        terms = monomials(batch[0].T)
        logits = product(terms.T, weights.T)
        sizes = jnp.exp(logits - logits.max(axis=1, keepdims=True))
        return total + product(terms * (batch[1] / sizes.sum(axis=1))[None], sizes), None

    return lax.scan(add, jnp.zeros_like(weights.T), (batches, masses))[0]


def _em(last: _Gaussians, cloud: WeightedDraws, steps: int) -> _Gaussians:
    """Each covariance starts with a few draws' worth of its last value, so that none collapses."""
    capped = np.minimum(cloud.weights, 10 / cloud.effective_size())
    batches, masses, dim = (
        _halves(cloud.points),
        _halves(capped / np.sum(capped**2) * capped.sum()),
        last.means.shape[1],
    )
    (first, second), prior = np.triu_indices(dim), last.covariances
    for _ in range(steps):
        sums = sum(on_all_cores(_moments, [_padded(last.exponents())] * 2, batches, masses))
        sums = np.asarray(sums, np.float64).T[: len(last.shares)]
        is_kept = sums[:, 0] >= min(2, sums[:, 0].max())
        counts, moments, prior = sums[is_kept, 0], sums[is_kept] / sums[is_kept, :1], prior[is_kept]
        means, covariances = moments[:, 1 : dim + 1], np.empty_like(prior)
        covariances[:, first, second] = covariances[:, second, first] = moments[:, dim + 1 :]
        covariances -= means[:, None] * means[:, :, None] - 1e-5 * np.eye(dim)
        prior = covariances + (prior - covariances) * (dim / (counts + dim))[:, None, None]
        last = _Gaussians(counts / counts.sum(), means, prior)
    return last


def _split(
    last: _Gaussians, charted: ChartedDensity, log_evidence: float, count: int, generator: Generator
) -> _Gaussians:
    """Those that put most mass where the density has less are cut across their longest axes, to make up this count."""
    z = generator.standard_normal((len(last.shares), _PROBES, charted.dim))
    y = (last.means[:, None] + z @ np.linalg.cholesky(last.covariances).mT).reshape(-1, charted.dim)
    excess = np.nan_to_num(last.log_density(y) + log_evidence - charted.density(y), nan=np.inf).clip(0, _MOST_EXCESS)
    faults = last.shares * excess.reshape(-1, _PROBES).mean(axis=1)
    is_cut = np.isin(np.arange(len(faults)), np.argsort(-faults)[: max(count - len(faults), 0)])
    variances, axes = np.linalg.eigh(last.covariances[is_cut])
    shares, step = last.shares[is_cut] / 2, 0.7 * axes[:, :, -1] * variances[:, -1:] ** 0.5
    narrower = last.covariances[is_cut] - step[:, None] * step[:, :, None]
    halves = (_Gaussians(shares, last.means[is_cut] + side, narrower) for side in (step, -step))
    return _Gaussians(*map(np.concatenate, zip([field[~is_cut] for field in last], *halves, strict=True)))


def _weighed(fit: _Gaussians, charted: ChartedDensity, count: int, generator: Generator) -> WeightedDraws:
    """Light components get more than their share of the draws."""
    fit = replace(fit, shares=(fit.shares + fit.shares**0.5 / np.sum(fit.shares**0.5)) / 2)
    wide, some = fit.scaled(_WIDER), round(_WIDE_SHARE * count)
    y = generator.permutation(np.concatenate([fit.draws(count - some, generator), wide.draws(some, generator)]))
    log_proposal = np.logaddexp(
        fit.log_density(y) + math.log1p(-_WIDE_SHARE), wide.log_density(y) + math.log(_WIDE_SHARE)
    )
    return WeightedDraws.of(y, finite_part(charted.density)(y), log_proposal)


def finer_and_finer(
    charted: ChartedDensity, draws: WeightedDraws, chart: Map | None, generator: Generator
) -> Iterator[Attempt]:
    """From draws that reach all modes, in a further chart. The caller stops when one is good enough."""
    from sklearn.cluster import kmeans_plusplus  # which is slow to import

    typical = draws.within(chart).typical(_LEAST_DRAWS // 4)
    whitening = Affine.of(typical.mean(axis=0), np.linalg.cholesky(np.cov(typical.T)))
    frame, count = whitening if chart is None else Then(chart, whitening), _COMPONENTS[0]
    cloud, framed = draws.within(frame), charted.within(frame)
    centres = kmeans_plusplus(whitening.inward(typical.T).T, count, random_state=int(generator.integers(2**31)))[0]
    narrow = np.tile(np.eye(charted.dim) * count ** (-2 / charted.dim), (count, 1, 1))
    fit = _em(_Gaussians(np.full(count, 1 / count), centres, narrow), cloud, _FIRST_EM_STEPS)
    fresh = _weighed(fit, framed, _LEAST_DRAWS, generator)
    for count in _COMPONENTS[1:]:
        cloud = cloud.pooled(fresh, _DRAWS_EACH * count)
        for part in (0.6, 0.8, 1):  # the worst are cut again
            fit = _em(_split(fit, framed, fresh.log_evidence(), round(part * count), generator), cloud, _EM_STEPS)
        fresh = _weighed(fit, framed, _LEAST_DRAWS + _DRAWS_EACH * count * (count < _COMPONENTS[-1]), generator)
        yield _narrowed(
            fit.thickened(), WeightedDraws.of(*(field[:_LEAST_DRAWS] for field in fresh[:3])), charted, frame
        )


def _narrowed(fit: _Gaussians, cloud: WeightedDraws, charted: ChartedDensity, frame: Map) -> Attempt:
    points, log_stretch = outward(frame, cloud.points.T)
    unframed, best = WeightedDraws.of(points.T, cloud.values - log_stretch, cloud.log_proposal - log_stretch), None
    for narrower in map(fit.scaled, _NARROWINGS):
        own = narrower.log_density(cloud.points) - log_stretch
        verdict = replace(judged(unframed, own, charted.chart), level_bias=level_bias(unframed, own, charted.chart))
        if best is not None and verdict.badness() >= best.badness():
            break
        mixture = Mixture(fit.shares, fit.means, np.linalg.cholesky(narrower.covariances), frame)
        best = Attempt(mixture, unframed, verdict, cloud.log_evidence())
    assert best is not None
    return best
