"""Densities as users bring them: python -m benchmarks.densities [known|random|seams FES.DAT]

Each is made and sampled at default settings, with the τ that the command picks.
"""

import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import activejax as aj
from activejax.planners.noise_path import suitable_tau
from tests import oracles
from tests.hard_densities import CASES, Case, random_case

KEY, N = jax.random.key(0), 20_000


def sampled(target: aj.Target, n: int = N) -> aj.Result:
    return aj.sample(KEY, target, aj.AOUP(suitable_tau(target, 1)), n)


def measured(name: str, case: Case) -> tuple[float, bool]:
    """The largest KS, and whether there was a warning of an error."""
    start = time.perf_counter()
    with warnings.catch_warnings(record=True, action="always", category=aj.ActivejaxWarning) as caught:
        target = aj.from_log_density(case.fn, case.dim)
        built = time.perf_counter()
        points = np.asarray(sampled(target).positions)
    told = [str(warning.message) for warning in caught if "particles move in other" not in str(warning.message)]
    outside = np.sum((points <= case.limits[0]) | (points >= case.limits[1]))
    chart = ", ".join(target.own_map.describe()) if target.own_map is not None else ""
    print(
        f"{name:52} KS {case.ks(points):.4f}, {outside} outside, set-up {built - start:.0f} s, "
        f"sampling {time.perf_counter() - built:.0f} s, {chart or 'physical'}",
        *(f"\n    warned: {text[:190]}" for text in told),
        flush=True,
    )
    return case.ks(points), bool(told)


def known() -> None:
    for name, case in CASES.items():
        measured(name, case)


def random(count: str = "40") -> None:
    figures = [measured(*random_case(seed)) for seed in range(int(count))]
    print(
        f"{sum(ks < 0.015 for ks, _ in figures)} of {count} under 0.015, of which "
        f"{sum(ks < 0.015 and warned for ks, warned in figures)} warned; "
        f"{sum(ks >= 0.015 and not warned for ks, warned in figures)} wrong in silence"
    )


def seams(fes: str) -> None:
    def von_mises(x):
        return jnp.logaddexp(
            4 * jnp.cos(x[0] - np.pi) + 2 * jnp.cos(x[1] - 3), 3 * jnp.cos(x[0]) + 3 * jnp.cos(x[1] + 1)
        )

    box = [(-np.pi, np.pi)] * 2
    target = aj.from_log_density(von_mises, bounds=box, periodic=True)
    print(f"von Mises: {oracles.quadrature_cells(jax.vmap(von_mises), box, 25).ratio(sampled(target, 50_000)):.2f}")
    masses = np.exp(-np.loadtxt(fes)[:, 2].reshape(100, 100).T / 10).reshape(25, 4, 25, 4).sum((1, 3))
    cells = oracles.Cells([np.linspace(-np.pi, np.pi, 26)] * 2, masses)
    points = np.asarray(sampled(aj.from_grid(fes, kT=10), 50_000).positions)
    print(
        f"{fes}: {cells.ratio((points + np.pi * 1.01) % (2 * np.pi) - np.pi):.2f} × floor"
    )  # nodes are cells' centres


if __name__ == "__main__":
    for part, *arguments in [sys.argv[1:]] if sys.argv[1:] else [["known"], ["random"]]:
        {"known": known, "random": random, "seams": seams}[part](*arguments)
