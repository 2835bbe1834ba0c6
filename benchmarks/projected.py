"""The default law: python -m benchmarks.projected [PART], where a part is one of the functions at the end

Errors are total variations over that of exact draws, each the mean of a few runs of the stated size.
"""

import sys
import time
import warnings

import jax
import numpy as np
from matplotlib.figure import Figure

import activejax as aj
from benchmarks.cases import picture, random_mixture, ring, ring_cells
from tests import oracles
from tests.plain_integrator import plainly_integrated

KEY, RUNS = jax.random.key(0), 4


def measured(
    target: aj.Target, cells: oracles.Cells, particle: aj.Particle, n: int, method: str = "auto"
) -> np.ndarray:
    """The error, the force over the thrust, the activity and the drive."""
    run = aj.simulation(target, particle, method)
    results = [aj.sample(key, target, particle, n, method=method) for key in jax.random.split(KEY, RUNS)]
    error = np.mean([*map(cells.tv, results)]) / cells.floor(n)
    return np.array([error, results[0].force_over_thrust, run.activity(KEY), run.drive])


def summary(rows: list[np.ndarray]) -> str:
    errors, forces, activities, drives = np.transpose(rows)
    return (
        f"error {errors.mean():.2f} on average and {errors.max():.2f} at most, force at most {forces.max():.2f}, "
        f"activity at least {activities.min():.2f}, drive at most {drives.max():.2f}"
    )


def mixtures() -> None:
    for tau in (0.1, 3, 20):
        rows = [measured(*random_mixture(seed, 0.5, 1.5), aj.AOUP(tau), 200_000) for seed in range(200, 208)]
        print(f"eight mixtures, Dτ = {tau}: {summary(rows)}", flush=True)


def shapes(*names: str) -> None:
    makers = {
        "mixture": lambda: random_mixture(200, 0.5, 1.5),
        "ring": lambda: (aj.from_log_density(ring, 2), ring_cells()),
        "letter": lambda: (aj.targets.letter_t(), oracles.letter_cells()),
        "picture": picture,
    }
    for name in names or makers:
        target, cells = makers[name]()
        for kind in (aj.AOUP, aj.RunAndTumble, aj.ActiveBrownian):
            particles = [kind(0.3), kind(1.5), kind(1.5, 1.0, 0.1)]
            rows = [measured(target, cells, particle, 50_000) for particle in particles]
            figures = "; ".join("{:.2f}, force {:.2f}, activity {:.2f}, drive {:.1f}".format(*row) for row in rows)
            print(f"{name}, {kind.name}, at τ = 0.3, at 1.5, and at 1.5 with D_t = 0.1: {figures}", flush=True)


def many_dimensions() -> None:
    for seed in range(2):
        generator, n = np.random.default_rng(seed), 400_000
        means, weights = 2 * generator.normal(size=(6, 32)), generator.dirichlet(np.full(6, 3))
        widths = np.exp(generator.uniform(np.log(0.5), np.log(1.5), (6, 1 if seed else 32))) * np.ones(32)
        target = aj.targets.GaussianMixture(means, widths[:, :, None] ** 2 * np.eye(32), weights)
        result = aj.sample(KEY, target, aj.AOUP(5.0), n)
        x = np.asarray(result.positions, float)
        nearest = np.argmin(np.sum(means**2, axis=1) - 2 * x @ means.T, axis=1)
        modes = [(x[nearest == k] - means[k]) / widths[k] for k in range(6)]
        print(
            f"32-D: weights within {np.abs(np.bincount(nearest) / n - weights).max():.4f}, means within "
            f"{max(np.abs(z.mean(axis=0)).max() for z in modes):.3f} s.d., s.d.s within "
            f"{max(np.abs(z.std(axis=0) - 1).max() for z in modes):.1%}, force {result.force_over_thrust:.2f}, "
            f"drive {result.drive:.1f}",
            flush=True,
        )


def images(path: str = "runs/benchmarks/fashion.aj", each: int = 64) -> None:
    """With the model that `benchmarks.images` trains."""
    from benchmarks.images import Judge

    model, judge, particle = aj.load(path), Judge(), aj.AOUP(1.0)
    for method in ("driven", "auto"):
        results = [aj.sample(jax.random.key(k), model.given(k), particle, each, method=method) for k in range(10)]
        distance, share = judge(np.concatenate([result.positions for result in results]))
        force = max(result.force_over_thrust for result in results)
        print(f"{method}: Fréchet distance {distance:.2f}, {share:.1%} in their class, force {force:.2f}", flush=True)
    print(f"{results[0].score_calls} calls a picture")


def paper_s_laws(*paths: str) -> None:
    """On networks trained on mixtures of unit Gaussians. Paths are of models that were trained on these rows before."""
    for seed, rows in enumerate((2000, 20_000, 100_000)):
        generator = np.random.default_rng(seed)
        means, weights = generator.uniform(-6, 6, (5, 2)), generator.dirichlet(np.full(5, 5.0))
        data = means[generator.choice(5, rows, p=weights)] + generator.normal(size=(rows, 2))
        model = aj.load(paths[seed]) if paths else aj.train(jax.random.key(seed), data)
        cells, laws = oracles.mixture_cells(means, weights), ("driven", "fox", "ucn")
        errors = (cells.ratio(aj.sample(KEY, model, aj.AOUP(0.05), 50_000, method=law)) for law in laws)
        print(
            f"{rows:,} rows:",
            ", ".join(f"{law} {error:.2f}" for law, error in zip(laws, errors, strict=True)),
            flush=True,
        )


def plain() -> None:
    cases = [(f"mixture, τ = {tau}", *random_mixture(200, 0.5, 1.5), tau, 200_000) for tau in (0.1, 3, 20)]
    cases += [("letter, τ = 1.5", aj.targets.letter_t(), oracles.letter_cells(), 1.5, 50_000)]
    cases += [("ring, τ = 1.5", aj.from_log_density(ring, 2), ring_cells(), 1.5, 50_000)]
    for name, target, cells, tau, n in cases:
        particle = aj.AOUP(tau)
        run = aj.simulation(target, particle)
        ours = cells.ratio(aj.sample(KEY, target, particle, n))
        swimming = cells.ratio(plainly_integrated(KEY, run, particle, n, 8))
        still = cells.tv(plainly_integrated(KEY, run, particle, n // 20, 8, is_swimming=False)) / cells.floor(n)
        print(f"{name}: sample {ours:.2f}, a plain integrator {swimming:.2f}, not swimming {still:.0f}", flush=True)


def speed() -> None:
    def seconds(call) -> float:
        start = time.perf_counter()
        call()
        return time.perf_counter() - start

    targets = {"diamond": aj.targets.diamond(), "mixture": random_mixture(200, 0.5, 1.5)[0]}
    for name, target in (targets | {"ring": aj.from_log_density(ring, 2)}).items():
        for tau in (0.1, 3.0):
            first = seconds(lambda: aj.simulation(target, aj.AOUP(tau)))  # noqa: B023
            fit = min(seconds(lambda k=k: aj.simulation(target, aj.AOUP(tau * (1 + k / 100)))) for k in (1, 2))  # noqa: B023
            turns = [
                [seconds(lambda: aj.sample(KEY, target, aj.AOUP(tau), 10**6, method=law)) for law in ("auto", "driven")]  # noqa: B023
                for _ in range(4)
            ]
            ours, driven = np.min(turns, axis=0)
            print(
                f"{name}, τ = {tau}: a million samples take {ours:.2f} s, {ours / driven:.1f} times as long as driven; "
                f"the fit and its check take {fit:.2f} s, and the first time {first:.1f} s",
                flush=True,
            )


def figure() -> None:
    taus, target, cells = np.geomspace(0.03, 30, 7), aj.targets.diamond(), oracles.diamond_cells()
    drawing = Figure(figsize=(6.4, 8), layout="constrained")
    panels = drawing.subplots(3, 1, sharex=True, height_ratios=(3, 2, 2))
    for method, style in (("fox", "s:"), ("ucn", "^:"), ("driven", "d--"), ("projected", "o-")):
        with warnings.catch_warnings(action="ignore", category=aj.ActivejaxWarning):
            rows = np.array([measured(target, cells, aj.AOUP(tau), 200_000, method) for tau in taus])
        print(method, rows.round(2).T.tolist(), flush=True)
        for panel, column in zip(panels, rows.T, strict=False):
            panel.plot(taus, column, style, label=method)
    panels[0].set(xscale="log", yscale="log", ylabel="error over that of exact draws")
    panels[1].set(yscale="log", ylabel="force over thrust", ylim=(0.1, 300))
    panels[2].set(
        ylabel="activity", xlabel="persistence time τ, with D = 1 and modes of unit variance", ylim=(-0.05, 1.1)
    )
    for panel in panels:
        panel.axhline(1, color="grey", linewidth=0.8, zorder=0)
    panels[0].legend()
    drawing.savefig("docs/images/error-and-force.png", dpi=90)


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (mixtures, shapes, many_dimensions, images, paper_s_laws, plain, speed, figure)
    }
    for name, *arguments in [sys.argv[1:]] if sys.argv[1:] else [[name] for name in parts]:
        parts[name](*arguments)
