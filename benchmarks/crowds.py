"""Repelling active Brownian discs in a periodic box: python -m benchmarks.crowds [speed|growth|phases|fit]"""

import contextlib
import functools
import itertools
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks.against_release import RELEASE, both_versions

# Lengths are in diameters, and the swimming speed is 1. The pair energy is CONTACT·(1 − r)².
TAU, D_THERMAL, CONTACT, FRACTION, STEP = 100.0, 1 / 300, 25.0, 0.6, 0.0025
SETTLING, TIMED = 1000, 2000  # steps
LAMMPS_SKINS, JAX_MD_SKINS = (0.15, 0.3, 0.5), (0.3, 0.6)


def lattice(n: int) -> tuple[np.ndarray, float]:
    """A start with no overlap, and the side of the box."""
    side, rows = (n * np.pi / 4 / FRACTION) ** 0.5, int(np.ceil(n**0.5))
    places = np.random.default_rng(0).permutation(rows**2)[:n]
    return (np.stack(np.divmod(np.sort(places), rows), axis=1) + 0.5) * side / rows, side


def ours(n: int, T: float, **options):
    import jax

    import activejax as aj

    start, side = lattice(n)
    run = aj.simulation(
        None,
        swimmer := aj.ActiveBrownian(TAU, TAU / 2, D_THERMAL),
        aj.from_potential(lambda x, time_left: 0.0, T=T, start=start),
        interaction=aj.Pairs(lambda r: CONTACT * (1 - r) ** 2, n, 1.0),
        chamber=aj.Chamber([(0, side)] * 2, periodic=True),
        steps=options.pop("steps", None),
    )
    return lambda: jax.block_until_ready(aj.sample(jax.random.key(0), None, swimmer, n, method=run, **options))


def seconds(call) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def our_step(n: int) -> float:
    """From the difference of two runs, which leaves out the lattice's first steps."""
    # A potential's run ends with 1,024 steps that shrink to nothing. Both runs have them.
    runs = [ours(n, (steps - 1024) * STEP, steps=steps) for steps in (2600, 2600 + TIMED)]
    short, long = (min(seconds(run) for _ in range(3 if n < 50_000 else 2)) for run in runs if run())
    return (long - short) / TIMED


def lammps_rank(n: str, skin: str, steps: str, frames: str = "1", path: str | None = None) -> None:
    """Run under mpiexec. The first rank prints the seconds for a step."""
    from tests.lammps_run import engine

    (start, side), n, steps, seen = lattice(int(n)), int(n), int(steps), []
    with contextlib.closing(engine()) as run:
        run.commands_list(["dimension 2", "boundary p p p", "atom_style hybrid dipole sphere", "atom_modify map array"])
        run.commands_list([f"region room block 0 {side} 0 {side} -0.5 0.5", "create_box 1 room"])
        run.create_atoms(n, list(range(1, n + 1)), [1] * n, np.pad(start, ((0, 0), (0, 1))).ravel().tolist())
        run.commands_list(["mass 1 1", "set type 1 diameter 1", "set type 1 dipole/random 7 1", f"timestep {STEP}"])
        run.commands_list(["pair_style harmonic/cut", f"pair_coeff 1 1 {CONTACT} 1", f"neighbor {skin} bin"])
        run.commands_list(["neigh_modify every 1 delay 0 check yes", "fix swim all propel/self dipole 1"])
        # Uniform random numbers are its default, and its quickest.
        run.command(f"fix move all brownian/sphere {D_THERMAL} 11 gamma_t 1 gamma_r 1 rotation_temp {1 / TAU}")
        run.commands_list(["fix flat all enforce2d", f"run {SETTLING} post no"])
        for _ in range(int(frames)):
            each = seconds(lambda: run.command(f"run {steps} pre no post no")) / steps
            seen.append(np.reshape(run.gather_atoms("x", 1, 3), (n, 3))[:, :2])
        if run.extract_setting("world_rank") == 0:
            assert run.extract_setting("world_size") == 2
            print(each)
            if path is not None:
                np.save(path, seen)


def lammps(*arguments) -> float:
    launcher = Path(sys.executable).with_name("mpiexec")
    command = [launcher, "-n", "2", sys.executable, "-m", "benchmarks.crowds", "lammps_rank", *map(str, arguments)]
    return float(subprocess.check_output(command, text=True).split()[-1])


def jax_md_step(n: int, skin: float, layout: str) -> float:
    """It has no active integrator, so the step is written here around its forces and its neighbour list."""
    import jax
    import jax.numpy as jnp
    from jax_md import energy, partition, quantity, space

    start, side = lattice(n)
    (displacement, shift), layout = space.periodic(side), getattr(partition, layout)
    finder, total = energy.soft_sphere_neighbor_list(
        displacement, side, epsilon=2 * CONTACT, dr_threshold=skin, format=layout, capacity_multiplier=1.6
    )

    def step(state, key):
        (x, angle, near), noise = state, jax.random.normal(key, (n, 3))
        near = near.update(x)
        velocity = quantity.force(total)(x, neighbor=near) + jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=1)
        x = shift(x, STEP * velocity + (2 * D_THERMAL * STEP) ** 0.5 * noise[:, :2])
        return (x, angle + (2 * STEP / TAU) ** 0.5 * noise[:, 2], near), None

    steps, x = 250, jnp.asarray(start, np.float32)
    run = jax.jit(lambda state, key: jax.lax.scan(step, state, jax.random.split(key, steps))[0])
    state = x, jax.random.uniform(jax.random.key(0), (n,), maxval=2 * np.pi), finder.allocate(x, extra_capacity=2)
    state = jax.block_until_ready(run(state, jax.random.key(1)))
    begun, state = time.perf_counter(), jax.block_until_ready(run(state, jax.random.key(2)))
    return np.inf if state[2].did_buffer_overflow else (time.perf_counter() - begun) / steps


def speed(*sizes: str) -> None:
    """Each peer gets the best of several settings of its list."""
    for n in map(int, sizes or (10_000, 100_000)):
        own, theirs = our_step(n), min(lammps(n, skin, TIMED // 2) for skin in LAMMPS_SKINS)
        in_jax = min(jax_md_step(n, skin, layout) for skin in JAX_MD_SKINS for layout in ("Dense", "OrderedSparse"))
        print(f"{n:,}: {own * 1e3:.3f} ms a step; LAMMPS {theirs * 1e3:.3f}; JAX MD {in_jax * 1e3:.3f}", flush=True)


def growth() -> None:
    """The memory is what the compiled run asks for."""
    import jax

    for n in (10_000, 100_000, 1_000_000):
        memory = jax.jit(ours(n, 1.0, steps=512)).lower().compile().memory_analysis().temp_size_in_bytes
        run = ours(n, 300 * STEP, steps=512)
        run()
        print(f"{n:,}: {seconds(run) / 512 / n * 1e9:.0f} ns and {memory / n:.0f} bytes for each particle", flush=True)


def coexisting(frames: np.ndarray, side: float, radius: float = 5.0) -> list[float]:
    """The median area fractions of the discs of this radius that lie in the gas, and in the dense phase."""
    from scipy import spatial

    centres = np.stack(np.meshgrid(*[np.arange(0, side, 2.0)] * 2), axis=-1).reshape(-1, 2)
    trees = (spatial.KDTree(np.asarray(frame, float) % side % side, boxsize=side) for frame in frames)
    fractions = (
        np.ravel([tree.query_ball_point(centres, radius, return_length=True) for tree in trees]) / (2 * radius) ** 2
    )
    return [float(np.median(fractions[fractions < FRACTION])), float(np.median(fractions[fractions > FRACTION]))]


def phases(n: int = 4096, T: float = 600.0, frames: int = 40) -> None:
    import tempfile

    side, begun = lattice(n)[1], time.perf_counter()
    result = ours(n, T, snapshots=np.linspace(T / 2, T, frames // 2))()
    print(
        f"ours, in {result.steps:,} steps and {time.perf_counter() - begun:.0f} s:", coexisting(result.snapshots, side)
    )
    with tempfile.TemporaryDirectory() as folder:
        lammps(n, LAMMPS_SKINS[1], round(T / STEP / frames), frames, path := Path(folder) / "frames.npy")
        print("LAMMPS:", coexisting(np.load(path)[frames // 2 :], side))


def fit_once(name: str, seed: str) -> None:
    import jax

    import activejax as aj
    from benchmarks.cases import random_mixture
    from benchmarks.real_swimmers import SOFT

    pairs = {"soft": SOFT, "discs": aj.Pairs(lambda r: 0.2 * (1 - r / 0.3) ** 2, 100, 0.3)}[name]

    (target, cells), swimmer, begun = random_mixture(int(seed), 0.5, 1.5), aj.AOUP(1.0), time.perf_counter()
    run = jax.block_until_ready(aj.simulation(target, swimmer, interaction=pairs))
    fitting, result = (
        time.perf_counter() - begun,
        aj.sample(jax.random.key(0), target, swimmer, 50_000, interaction=pairs),
    )
    print(json.dumps([round(fitting, 1), round(float(cells.ratio(result)), 3), len(run.times) - 1]))


def fit(*names: str) -> None:
    """The default's fit with pairs beside the last release's: seconds, the error over that of exact draws, steps."""
    import os

    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[1]), "JAX_ENABLE_COMPILATION_CACHE": "0"}
    with both_versions(RELEASE) as places:
        for case, seed in itertools.product(names or ("soft", "discs"), ("300", "301")):
            command = [sys.executable, "-m", "benchmarks.crowds", "fit_once", case, seed]
            figures = functools.partial(subprocess.check_output, command, env=environment, text=True)
            print(
                case,
                seed,
                *(f"{name} {figures(cwd=at).strip()}" for name, at in zip(("before", "now"), places, strict=True)),
                flush=True,
            )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, growth, phases, fit, fit_once, lammps_rank)}
    for name, *arguments in [sys.argv[1:]] if sys.argv[1:] else [["speed"], ["growth"], ["phases"], ["fit"]]:
        parts[name](*arguments)
