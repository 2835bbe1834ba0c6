"""The driven law: python -m benchmarks.driven [any_tau [TARGET...]|many_dimensions|learned|cost|trade_off]"""

import itertools
import sys
import timeit

import jax
import numpy as np
from matplotlib.figure import Figure

import activejax as aj
from benchmarks.calibration import TARGETS, tabulated
from benchmarks.cases import picture
from tests import oracles

KEY, N = jax.random.key(0), 50_000
SWIMMERS = (aj.AOUP, aj.RunAndTumble, aj.ActiveBrownian)


def any_tau(*names: str) -> None:
    makers = {**TARGETS, "rings": lambda: tabulated("rings"), "picture": picture}
    for name in names or ("diamond", "letter", "rings", "Müller-Brown", "picture"):
        target, cells = makers[name]()
        for tau in (0.001, 0.1, 1, 10, 100):
            particles = [kind(tau, 1.0, thermal) for thermal, kind in itertools.product((0.0, 0.5), SWIMMERS)]
            results = [aj.sample(KEY, target, particle, N) for particle in particles]
            print(
                f"{name:13} Dτ = {tau:<6g}{results[0].method:8} {results[0].steps} steps, "
                f"drive {results[0].drive:4.1f}, "
                f"force {max(result.force_over_thrust for result in results):5.2f}, "
                f"{sum(result.lost.sum() for result in results)} lost, TV over the floor",
                *(f"{cells.ratio(result):.2f}" for result in results),
                flush=True,
            )


def many_dimensions() -> None:
    generator, weights = np.random.default_rng(0), np.array([0.1, 0.15, 0.2, 0.25, 0.3])
    variances = np.array([generator.permutation(np.geomspace(0.01, 1, 32)) for _ in weights])
    means = 2 * generator.normal(size=(5, 32))
    target = aj.targets.GaussianMixture(means, variances[:, None] * np.eye(32), weights)
    result = aj.sample(KEY, target, aj.AOUP(10.0), N)
    x = np.asarray(result.positions, float)
    nearest = np.linalg.norm(x[:, None] - means, axis=2).argmin(axis=1)
    ratios = np.array([x[nearest == k].var(axis=0) for k in range(5)]) / variances
    pooled = [weights @ ratios[np.arange(5), variances.argsort(axis=1)[:, rank]] for rank in range(32)]
    print(
        f"32-D: drive {result.drive:.1f}, weights within {np.abs(np.bincount(nearest) / N - weights).max():.4f}, "
        f"variances {ratios.min():.3f} to {ratios.max():.3f} of the truth; "
        f"by size {min(pooled):.3f} to {max(pooled):.3f}"
    )


def learned() -> None:
    from sklearn.datasets import load_digits
    from sklearn.linear_model import LogisticRegression

    model = aj.train(KEY, aj.targets.diamond().draw(KEY, 100_000))
    for method in ("auto", "reverse-sde"):
        runs = np.split(np.asarray(aj.sample(KEY, model, aj.AOUP(10.0), 4 * N, method=method).positions), 4)
        print(f"learned diamond, {method}: {np.mean([*map(oracles.diamond_cells().ratio, runs)]):.2f} × floor")
    images, labels = load_digits(return_X_y=True)
    model, judge = (
        aj.train(KEY, images[300:].reshape(-1, 8, 8)),
        LogisticRegression(max_iter=5000).fit(images, labels),
    )
    for method in ("auto", "reverse-sde"):
        x = np.asarray(aj.sample(KEY, model, aj.AOUP(10.0), 2000, method=method).positions)
        print(
            f"learned digits, {method}: energy distance {aj.metrics.energy_distance(x, images):.3f}, "
            f"a classifier's confidence {judge.predict_proba(x).max(axis=1).mean():.3f}"
        )


def cost() -> None:
    for name, make in (("diamond", TARGETS["diamond"]), ("letter", TARGETS["letter"]), ("picture", picture)):
        target, seconds = make()[0], []
        for method in ("shifted", "driven"):
            call = lambda: aj.sample(KEY, target, aj.AOUP(1e-4), 20_000, method=method)  # noqa: B023, E731
            seconds.append(min(timeit.repeat(call, number=1, repeat=3)))
        print(f"{name}: driven costs {seconds[1] / seconds[0]:.2f} times shifted", flush=True)


def trade_off() -> None:
    (target, cells), particle = TARGETS["diamond"](), aj.AOUP(5.0)
    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    panel, drives = figure.subplots(), (1, 2, 4, 8, 13, 24)
    runs = [aj.sample(KEY, target, particle, N, drive=drive) for drive in drives]
    panel.plot([run.force_over_thrust for run in runs], list(map(cells.ratio, runs)), "o-", label="driven, by drive")
    for drive, run in zip(drives, runs, strict=True):
        panel.annotate(f" {drive}", (run.force_over_thrust, cells.ratio(run)), va="bottom")
    fitted = aj.sample(KEY, target, particle, N, method=aj.calibrate(jax.random.key(1), target, particle))
    panel.plot(fitted.force_over_thrust, cells.ratio(fitted), "s", label="calibrated")
    panel.axhline(1, color="grey", linestyle="--", label="exact draws")
    panel.set(xlabel="greatest r.m.s. force over the thrust", ylabel="TV over the floor", xlim=0)
    panel.legend()
    figure.savefig("docs/images/error-and-force.png", dpi=90)
    print([(f"{run.force_over_thrust:.1f}", f"{cells.ratio(run):.2f}") for run in (*runs, fitted)])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (any_tau, many_dimensions, learned, cost, trade_off)}
    for name, *arguments in [sys.argv[1:]] if sys.argv[1:] else [[name] for name in parts]:
        parts[name](*arguments)
