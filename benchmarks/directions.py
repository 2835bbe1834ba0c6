"""The default law in many dimensions: python -m benchmarks.directions [gaussians|swimmers|mixtures|digits|calls]"""

import itertools
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_digits

import activejax as aj

KEY = jax.random.key(0)
GROUPS = 8  # of neighbouring directions, whose variances are averaged


def rotated_gaussian(dim: int, decades: float, is_picture: bool) -> tuple[aj.Target, np.ndarray, object]:
    """The target of an exact score, its variances, and what turns points onto its axes. That is eight reflections."""
    variances = np.geomspace(1, 10.0**-decades, dim).astype(np.float32)
    mirrors = np.random.default_rng(dim).normal(size=(8, dim)).astype(np.float32)
    mirrors /= np.linalg.norm(mirrors, axis=1, keepdims=True)

    def turned(x, order=mirrors):
        for mirror in order:
            x = x - 2 * (x @ mirror)[..., None] * mirror
        return x

    def score(x, var):
        return turned(-turned(x.ravel()) / (variances + var), mirrors[::-1]).reshape(x.shape)

    side = round((dim / 3) ** 0.5)
    return aj.from_score(score, shape=(side, side, 3) if is_picture else (dim,)), variances, turned


def worst_error(x: np.ndarray, variances: np.ndarray) -> tuple[float, float]:
    """Beyond sampling error, in the worst direction and in the worst group of them."""
    errors, chance = x.var(axis=0, dtype=float) / variances - 1, (2 / len(x)) ** 0.5
    worst = np.abs(errors).max() - chance * (1 + (2 * np.log(len(errors))) ** 0.5)
    return max(worst, 0), np.abs(errors.reshape(GROUPS, -1).mean(axis=1)).max()


def sampled(target: aj.Target, particle: aj.Particle, n: int) -> tuple[aj.Result, str]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = aj.sample(KEY, target, particle, n)
    return result, "".join(f" Warned: {one.message}" for one in caught)


def gaussians() -> None:
    for (dim, n), is_picture, decades in itertools.product(((48, 2**15), (3072, 2**10)), (False, True), (1, 4)):
        target, variances, turned = rotated_gaussian(dim, decades, is_picture)
        for thermal in (0.0, 0.3):
            runs = [sampled(target, aj.AOUP(tau, 1.0, thermal), n) for tau in (0.01, 1, 1000)]
            errors = np.array([worst_error(turned(np.asarray(run.positions)), variances) for run, _ in runs])
            print(
                f"{dim}-D{', a picture' * is_picture}, {decades} decades, D_t = {thermal}: worst direction "
                f"{errors[:, 0].max():.1%}, worst group {errors[:, 1].max():.1%}, force "
                f"{max(run.force_over_thrust for run, _ in runs):.2f}, {max(run.score_calls for run, _ in runs)} calls."
                + "".join(told for _, told in runs),
                flush=True,
            )


def swimmers() -> None:
    heavy = [aj.AOUP(1.0, inertia=inertia) for inertia in (0.01, 0.1, 1.0)]
    mixed = [aj.Population([aj.AOUP(1.0, D), aj.AOUP(2.0, 1.0)]) for D in (0.9, 0.2)]
    for decades in (1, 2, 4):
        target, variances, turned = rotated_gaussian(48, decades, False)
        for particle in (*heavy, *mixed):
            run, told = sampled(target, particle, 2**14)
            error = worst_error(turned(np.asarray(run.positions)), variances)[1]
            figures = f"{error:.1%}, force {run.force_over_thrust:.2f}, drive {run.drive:.1f}"
            print(f"{decades} decades, {particle}: {figures}.{told}", flush=True)


def mixtures() -> None:
    for seed, tau in itertools.product(range(10, 16), (4, 40)):
        generator, n = np.random.default_rng(seed), 200_000
        means, weights = (1 + seed % 3) * generator.normal(size=(4, 24)), generator.dirichlet(np.full(4, 4))
        widths = np.exp(generator.uniform(np.log(0.5), np.log(1.5), (4, 24 if seed % 2 else 1))) * np.ones(24)
        target = aj.targets.GaussianMixture(means, widths[:, :, None] ** 2 * np.eye(24), weights)
        result, told = sampled(target, aj.AOUP(float(tau)), n)
        each = [(np.asarray(result.positions) - mean) / width for mean, width in zip(means, widths, strict=True)]
        nearest = np.argmin([np.sum(z**2, axis=1) for z in each] + 2 * np.log(widths).sum(axis=1)[:, None], axis=0)
        modes = [z[nearest == k] for k, z in enumerate(each)]
        print(
            f"24-D, Dτ = {tau}: weights within {np.abs(np.bincount(nearest) / n - weights).max():.4f}, means within "
            f"{max(np.abs(z.mean(axis=0)).max() for z in modes):.3f} s.d., s.d.s within "
            f"{max(np.abs(z.std(axis=0) - 1).max() for z in modes):.3f}, force {result.force_over_thrust:.2f}, "
            f"drive {result.drive:.1f}.{told}",
            flush=True,
        )


def digits(path: str | None = None) -> None:
    """The variance within each class, over that of reverse-sde."""
    rows, labels = load_digits(return_X_y=True)
    model = aj.train(KEY, rows, conditions=labels) if path is None else aj.load(path)
    classes = np.arange(10_000) % 10

    def variances(tau: float, method: str) -> np.ndarray:
        x = aj.sample(KEY, model, aj.AOUP(tau), len(classes), method=method, conditions=classes).positions
        return np.asarray(x).reshape(-1, 10, 64).var(axis=0).sum(axis=1)

    ordinary = variances(1.0, "reverse-sde")
    for tau in (0.1, 1.0, 10.0, 100.0, 1000.0):
        ratios = variances(tau, "auto") / ordinary
        print(f"τ = {tau}: {ratios.mean():.3f} on average, from {ratios.min():.3f} to {ratios.max():.3f}", flush=True)


def calls() -> None:
    """Of a score for pictures, counted as it runs, for one picture."""
    variances, count = np.geomspace(1, 1e-4, 3072).astype(np.float32).reshape(32, 32, 3), [0]

    def note(x: np.ndarray) -> np.ndarray:
        count[0] += x.size // variances.size
        return x

    def score(x, var):
        return -jax.pure_callback(note, x, x, vmap_method="expand_dims") / (variances + jnp.asarray(var))

    target = aj.from_score(score, shape=variances.shape)
    for tau in (0.01, 1.0, 1000.0):
        count[0] = 0
        result = aj.sample(KEY, target, aj.AOUP(tau), 1)
        print(f"τ = {tau}: {count[0]} calls were made, and the result says {result.score_calls}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (gaussians, swimmers, mixtures, digits, calls)}
    for name, *arguments in [sys.argv[1:]] if sys.argv[1:] else [[name] for name in parts]:
        parts[name](*arguments)
