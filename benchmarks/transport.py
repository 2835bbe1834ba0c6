"""Transport and holding: python -m benchmarks.transport [accuracy|costs|speed|space|crowd|design] [SEED]

Errors are total variations on cells of 0.75, over that of 50,000 exact draws. Chance moves one by about 0.1,
so each figure is the mean of a few sets or times.
"""

import functools
import os
import subprocess
import sys
import time
import warnings
from unittest import mock

import jax
import numpy as np

import activejax as aj
from benchmarks.against_release import RELEASE, ROOT, both_versions
from benchmarks.transport_cases import SIDE, Case, case, mixture
from tests.plain_integrator import played_in_a_box

N, HELD = 50_000, 5
SWIMMERS = (aj.AOUP, aj.RunAndTumble, aj.ActiveBrownian)
GROUPS = {kind: (kind, 0.3, 1.5) for kind in ("uniform", "shape", "flow", "wall", "disc", "picture")}
GROUPS |= {"uniform, Dτ = 5": ("uniform", 5, 5), "shape, Dτ = 5": ("shape", 5, 5)}
_FINE_STEP, _SETS = 0.008, 4


def judged(name: str, job: Case, particle: aj.Particle, key: jax.Array, n: int = N, **options) -> np.ndarray:
    """In a time in which a swimmer would cross the chamber once."""
    T, error, began = SIDE / (job.dim * particle.D / particle.tau) ** 0.5, job.judge(n), time.perf_counter()
    protocol = aj.transport(key, job.start.target, job.end.target, particle, T, chamber=job.chamber(), **options)
    seconds, run = (
        time.perf_counter() - began,
        functools.partial(aj.sample, jax.random.fold_in(key, 1), None, method=protocol),
    )
    held = run(particle, n, T=(1 + HELD) * T, snapshots=T * np.linspace(2, 1 + HELD, HELD))
    arrived = np.split(np.asarray(run(particle, _SETS * n).positions), _SETS)
    figures = [*(np.mean(list(map(error, clouds))) for clouds in (arrived, held.snapshots)), held.force_over_thrust]
    figures += [np.nan, np.nan]
    if job.dim == 2 and not options:
        figures[3] = error(run(type(particle)(particle.tau, 1e-12), n, T=2 * T).positions)
        force, start = aj.force(None, particle, protocol), job.free(job.start, 2 * n)
        plain = played_in_a_box(
            key, force, particle, start, (T, 0), _FINE_STEP, SIDE, job.periodic, job.solid, job.flow
        )
        figures[4] = np.mean(list(map(error, np.split(plain, 2))))
    text = "at T {:.2f}, held {:.2f}, force {:.2f}, not swimming {:.0f}, plain integrator {:.2f}".format(*figures)
    print(f"{name}, {particle.name}, τ = {particle.tau:.2g}: {text}, planned in {seconds:.0f} s", flush=True)
    return np.array(figures)


def accuracy(seed: int) -> None:
    rng = np.random.default_rng(seed)
    for name, (kind, *taus) in GROUPS.items():
        jobs = [(case(kind, rng), swimmer(float(rng.uniform(*taus)))) for swimmer in SWIMMERS]
        figures = np.array([judged(name, *job, jax.random.key(rng.integers(2**31))) for job in jobs])
        print(f"{name}: mean {figures.mean(axis=0).round(2)}, greatest {figures.max(axis=0).round(2)}\n")
        jax.clear_caches()


def space(seed: int) -> None:
    judged("3-D", case("space", np.random.default_rng(seed)), aj.ActiveBrownian(1.0), jax.random.key(seed))


def crowd(seed: int) -> None:
    """A hundred soft discs to a system, and beside them the same discs under a plan that knew nothing of that."""
    job, key, swimmer = case("uniform", np.random.default_rng(seed)), jax.random.key(seed), aj.ActiveBrownian(1.0)
    pairs, T = aj.Pairs(lambda r: 2 * (1 - r) ** 2, 100, cutoff=1.0), SIDE / 2**0.5
    for name, interaction in (("planned for the crowd", pairs), ("planned without it", None)):
        began = time.perf_counter()
        protocol = aj.transport(key, None, job.end.target, swimmer, T, chamber=job.chamber(), interaction=interaction)
        seconds = time.perf_counter() - began
        result = aj.sample(key, None, swimmer, N, method=protocol, interaction=pairs, T=2 * T, snapshots=[T, 2 * T])
        print(
            f"{name}: at T and held {np.round(list(map(job.judge(), result.snapshots)), 2)}, planned in {seconds:.0f} s"
        )


def costs(seed: int) -> None:
    """From a variance of 4 to one of 0.5. The swimmers' least costs come from optimal control of their moments."""
    start, end = (aj.targets.GaussianMixture([[0.0]], [[[variance]]]) for variance in (4.0, 0.5))
    jobs = [(aj.AOUP(1.0), 2.0, 2.031), (aj.AOUP(1.0), 6.0, 2.809), (aj.AOUP(5.0), 6.0, 1.193)]
    for T in (0.5, 2.0, 6.0):
        c = (np.sqrt(8 + 4 * T**2) - 2 * T) / 2
        jobs.append((aj.AOUP(1e-3, 1e-8, 1.0), T, 2 * ((4.5 - 2 * c) / (2 * T) - 1 + np.log(2 * T / (0.5 - c**2 / 4)))))
    for particle, T, least in jobs:
        protocol = aj.transport(jax.random.key(seed), start, end, particle, T)
        cost = aj.sample(jax.random.key(seed), None, particle, N, method=protocol, energetics=True).control_cost.mean()
        print(f"{particle}, T = {T}: {cost:.3f}, or {cost / least:.3f} times the least", flush=True)


def _job(seed: int) -> tuple[Case, dict]:
    rng = np.random.default_rng(seed)
    job = Case(mixture(rng), mixture(rng))
    return job, {"box": [(-SIDE / 2, SIDE / 2)] * 2, "walls": True, "start": job.start.target, "T": 6.0}


def design(seed: int) -> None:
    for number, swimmer in enumerate(SWIMMERS):
        (job, options), key, particle = _job(seed + number), jax.random.key(seed), swimmer(1.0)
        protocol = aj.design(key, job.end.target, particle, aj.Tweezers(8, 0.2, 16), **options)
        result = aj.sample(key, None, particle, N, method=protocol, T=36.0, snapshots=[6, 36])
        print(f"design, {particle.name}: at T and held {np.round(list(map(job.judge(), result.snapshots)), 2)}")


def timed(seed: int) -> None:
    """Print the seconds of a first and a second plan, by `transport` if this version has it."""
    (job, options), key, swimmer = _job(seed), jax.random.key(seed), aj.AOUP(1.0)
    for _ in range(2):
        began = time.perf_counter()
        if hasattr(aj, "transport"):
            aj.transport(key, job.start.target, job.end.target, swimmer, 6.0, chamber=job.chamber())
        else:
            aj.design(key, job.end.target, swimmer, aj.Tweezers(8, 0.2, 16), **options)
        print(time.perf_counter() - began)


def speed(seed: int) -> None:
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "JAX_ENABLE_COMPILATION_CACHE": "0"}
    command = [sys.executable, "-m", "benchmarks.transport", "timed", str(seed)]
    with both_versions(RELEASE) as places:
        said = [
            subprocess.run(command, cwd=place, env=environment, capture_output=True, check=True) for place in places
        ]
    before, now = np.array([one.stdout.split() for one in said], float)
    print(f"seconds, first and again: {before.round(1)} for the earlier design, and {now.round(1)} for transport")
    for side in (80, 256):
        with mock.patch.dict("activejax.pilots.ground._FEWEST_CELLS", {2: side**2}):
            print(f"on {side} × {side} cells:")
            timed(seed)


if __name__ == "__main__":
    warnings.simplefilter("always", aj.ActivejaxWarning)
    parts = {part.__name__: part for part in (accuracy, costs, speed, space, crowd, design)}
    for name in sys.argv[1:2] or parts:
        {**parts, "timed": timed}[name](int(sys.argv[2]) if sys.argv[2:] else 0)
