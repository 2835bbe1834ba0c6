"""The driven law at any τ:

python -m benchmarks.driven [any_tau [TARGET...]|million|mixtures|many_dimensions|learned]"""

import functools
import itertools
import sys

import jax
import numpy as np

import activejax as aj
from activejax.base.pytree import as_arrays
from benchmarks.calibration import TARGETS
from benchmarks.cases import picture, random_mixture, ring, ring_cells
from tests import oracles

KEY, N = jax.random.key(0), 50_000
SWIMMERS = (aj.AOUP, aj.RunAndTumble, aj.ActiveBrownian)
driven = functools.partial(aj.sample, method="driven")


def any_tau(*names: str) -> None:
    """Each case is one run of 200,000 with a key of its own."""
    makers = {**TARGETS, "picture": picture, "ring": lambda: (aj.from_log_density(ring, 2), ring_cells())}
    keys = map(jax.random.key, itertools.count())
    for name in names or ("diamond", "ring", "letter", "picture", "Müller-Brown"):
        (target, cells), ratios = makers[name](), []
        for tau in (0.01, 0.1, 1, 10, 100):
            particles = [kind(tau, 1.0, thermal) for thermal, kind in itertools.product((0.0, 0.5), SWIMMERS)]
            results = [driven(next(keys), target, particle, 4 * N) for particle in particles]
            ratios += map(cells.ratio, results)
            print(
                f"{name:13} Dτ = {tau:<6g}{results[0].method:8} {results[0].score_calls} calls, "
                f"drive {results[0].drive:4.1f}, force {results[0].force_over_thrust:4.1f} "
                f"({results[3].force_over_thrust:4.1f} if thermal), "
                f"{sum(result.lost.sum() for result in results)} lost, TV over the floor",
                *(f"{ratio:.2f}" for ratio in ratios[-6:]),
                flush=True,
            )
        print(f"{name}: mean {np.mean(ratios):.3f}, greatest {max(ratios):.2f}; exact draws ± {scatter(cells):.3f}")


def scatter(cells: oracles.Cells, n: int = 4 * N) -> float:
    errors = np.abs(np.random.default_rng(0).multinomial(n, cells.masses.ravel(), 200) / n - cells.masses.ravel())
    return errors.sum(axis=1).std() / errors.sum(axis=1).mean()


def million() -> None:
    (target, cells), keys = TARGETS["diamond"](), map(jax.random.key, itertools.count())
    for tau in (0.01, 0.1, 1, 5, 100):
        ratios = [cells.ratio(driven(next(keys), target, aj.AOUP(tau), 10**6)) for _ in range(3)]
        print(f"a million on the diamond, τ = {tau}:", *(f"{ratio:.2f}" for ratio in ratios), flush=True)


def mixtures() -> None:
    particles = [aj.AOUP(0.005), aj.AOUP(0.3), aj.AOUP(8.0), aj.ActiveBrownian(8.0, 1.0, 0.5), aj.RunAndTumble(1.0)]
    for seed in range(100, 108):
        target, cells = random_mixture(seed, 0.7 if seed < 106 else 0.1)
        results = [driven(jax.random.key(seed), target, particle, 4 * N) for particle in particles]
        print(f"mixture {seed}, {results[0].score_calls} calls:", *(f"{cells.ratio(one):.2f}" for one in results))


def many_dimensions() -> None:
    generator, weights = np.random.default_rng(0), np.array([0.1, 0.15, 0.2, 0.25, 0.3])
    variances = np.array([generator.permutation(np.geomspace(0.01, 1, 32)) for _ in weights])
    means = 2 * generator.normal(size=(5, 32))
    target = aj.targets.GaussianMixture(means, variances[:, None] * np.eye(32), weights)
    runs = {f"τ = {tau:g}": driven(KEY, target, aj.AOUP(tau), N) for tau in (1.0, 10.0)}
    found = {f"{name}, {run.score_calls} calls": run.positions for name, run in runs.items()}
    found["DPM-Solver++, 24 calls"] = dpm_solver(KEY, target, N, 24, np.sqrt(variances.min()) / 10, 80.0)
    for name, x in found.items():
        nearest = np.linalg.norm(np.asarray(x)[:, None] - means, axis=2).argmin(axis=1)
        ratios = np.array([np.var(np.float64(x)[nearest == k], axis=0) for k in range(5)]) / variances
        pooled = [weights @ ratios[np.arange(5), variances.argsort(axis=1)[:, rank]] for rank in range(32)]
        print(
            f"32-D, {name}: weights within {np.abs(np.bincount(nearest) / N - weights).max():.4f}, variances pooled by "
            f"size {min(pooled):.3f} to {max(pooled):.3f} of the truth"
        )


def dpm_solver(key: jax.Array, target: aj.Target, n: int, calls: int, least: float, most: float) -> np.ndarray:
    """DPM-Solver++ (2M) of Lu et al. (2022) on Karras's noise levels, ending on the denoised point."""
    sigmas, extent = np.linspace(most ** (1 / 7), least ** (1 / 7), calls) ** 7, target.compute_extent()
    x, last = extent.mean + most * np.asarray(jax.random.normal(key, (n, target.dim))), None
    score, gaps = jax.jit(lambda x, var: as_arrays(target).column_score(x.T, var).T), -np.diff(np.log(sigmas))
    for index, sigma in enumerate(sigmas):
        clean = x + sigma**2 * np.asarray(score(x, np.float32(sigma**2)))
        if index < calls - 1:
            aim = clean if last is None else clean + gaps[index] / (2 * gaps[index - 1]) * (clean - last)
            x, last = aim + np.exp(-gaps[index]) * (x - aim), clean
    return target.to_user(clean.T).T


def learned() -> None:
    from sklearn.datasets import load_digits
    from sklearn.linear_model import LogisticRegression

    model = aj.train(KEY, aj.targets.diamond().draw(KEY, 100_000))
    for method in ("auto", "driven", "reverse-sde"):
        runs = np.split(np.asarray(aj.sample(KEY, model, aj.AOUP(10.0), 4 * N, method=method).positions), 4)
        print(f"learned diamond, {method}: {np.mean([*map(oracles.diamond_cells().ratio, runs)]):.2f} × floor")
    images, labels = load_digits(return_X_y=True)
    model, judge = (
        aj.train(KEY, images[300:].reshape(-1, 8, 8)),
        LogisticRegression(max_iter=5000).fit(images, labels),
    )
    ours = driven(KEY, model, aj.AOUP(1.0), 4000)
    found = {f"τ = 1, {ours.score_calls} calls": np.asarray(ours.positions)}
    found["DPM-Solver++, 24 calls"] = dpm_solver(KEY, model, 4000, 24, 0.03, 200.0)
    found["DPM-Solver++, 400 calls"] = dpm_solver(KEY, model, 4000, 400, 0.03, 200.0)
    for name, x in found.items():
        print(
            f"learned digits, {name}: energy distance {aj.metrics.energy_distance(x, images):.3f}, "
            f"total variance {x.var(axis=0).sum():.0f} (data {images.var(axis=0).sum():.0f}), "
            f"a classifier's confidence {judge.predict_proba(x).max(axis=1).mean():.3f}"
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (any_tau, million, mixtures, many_dimensions, learned)}
    for name, *arguments in [sys.argv[1:]] if sys.argv[1:] else [[name] for name in parts]:
        parts[name](*arguments)
