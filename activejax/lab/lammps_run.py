"""Run a replay in LAMMPS, which integrates, finds neighbours and repels them. A callback adds the frames' part."""

import contextlib
import ctypes
import math
from importlib import metadata
from pathlib import Path
from typing import Any, cast

import jax
import numpy as np
from jax import Array
from scipy import optimize, stats

from activejax.base import checks
from activejax.base.progress import progress_bar
from activejax.base.pytree import float_type
from activejax.densities.extent import wrapped
from activejax.engine.scan import Job
from activejax.laws.chamber import OPEN, PERIODIC, WALLS
from activejax.laws.frames import Frames, Light
from activejax.particles import AOUP, ActiveBrownian, Particle
from activejax.planners.starts import first_places

_OVERLAP = 0.06  # of a diameter, between two particles that are pushed together as hard as can be
_STRAIN = 0.25  # stiffness × step of a contact


def library() -> Any:
    """The wheel looks for its MPI library on the system's path, and pip puts it in the environment's own."""
    with contextlib.suppress(metadata.PackageNotFoundError, OSError):
        for file in metadata.files("mpich") or ():
            if file.name in ("libmpi.so.12", "libmpi.12.dylib"):
                ctypes.CDLL(str(Path(str(file.locate())).resolve()), ctypes.RTLD_GLOBAL)
    return checks.optional("lammps", "A diameter", "'activejax[lammps]'").lammps


@jax.jit
def _felt(method: Frames, particle: Particle, x: Array, s: Array) -> Array:
    """The swimming speed that the light sets, or the potential's drift."""
    return method.value(x.T, s) if isinstance(method, Light) else method.drift(particle, x.T, s).T


class _Driver:
    """The force that the callback adds, at a drag of 1: the frames', and the self-propulsion."""

    def __init__(self, job: Job, n: int, step: float) -> None:
        self.job, self.step, self.generator = job, step, np.random.default_rng(np.asarray(job.seed))
        self.tau, self.duration = float(job.dynamics.swimmer.tau), float(job.dynamics.plan.time_left[0])
        thrust = (job.dynamics.law.dim * float(job.dynamics.swimmer.D) / self.tau) ** 0.5
        self.headings, self.speeds = (
            self.drawn(n),
            np.full(n, np.nan if isinstance(job.dynamics.law, Light) else thrust),
        )

    def drawn(self, count: int) -> np.ndarray:
        """Stationary velocities, over the r.m.s. speed."""
        normal = self.generator.standard_normal((count, self.job.dynamics.law.dim))
        is_gaussian = self.job.dynamics.swimmer.name == AOUP.name
        return normal / (normal.shape[1] ** 0.5 if is_gaussian else np.linalg.norm(normal, axis=1, keepdims=True))

    def force(self, x: np.ndarray, rows: np.ndarray, number: int) -> np.ndarray:
        method, s = self.job.dynamics.law, float_type().type(self.duration - (number + 0.5) * self.step)
        felt = np.asarray(_felt(method, self.job.dynamics.swimmer, x.astype(s.dtype), s))
        if not isinstance(method, Light):
            return felt + self.speeds[rows, None] * self.headings[rows]
        kept = math.exp(-self.step / max(float(method.lag), 1e-300))
        self.speeds[rows] = felt + kept * np.nan_to_num(self.speeds[rows] - felt)
        return self.speeds[rows, None] * self.headings[rows]

    def turn(self) -> None:
        """LAMMPS turns active Brownian particles itself, and has neither of the others."""
        kept = math.exp(-self.step / self.tau)
        if self.job.dynamics.swimmer.name == AOUP.name:
            self.headings = kept * self.headings + (1 - kept**2) ** 0.5 * self.drawn(len(self.headings))
        elif self.job.dynamics.swimmer.name != ActiveBrownian.name:
            tumbles = self.generator.uniform(size=len(self.headings)) > kept
            self.headings[tumbles] = self.drawn(tumbles.sum())


def _step_and_stiffness(job: Job, diameter: float, fraction: float) -> tuple[float, float]:
    """Contacts call for short steps. Where they are rare they are made softer, since they then change nothing."""
    method, particle = cast(Frames, job.dynamics.law), job.dynamics.swimmer
    frames = np.asarray(method.frames)
    longest = min(float(-np.diff(np.asarray(job.dynamics.plan.time_left, float)).min()), float(particle.tau) / 20)
    push = frames.max() if isinstance(method, Light) else 2 * (method.dim * float(particle.D / particle.tau)) ** 0.5
    if not isinstance(method, Light):  # the last frame's force adds to the swimmers' own
        slopes = np.linalg.norm(np.gradient(frames[-1], *method.chamber.grid().spacing), axis=0)
        push += min(float(np.quantile(slopes, 0.9)), 10 * push)
    stiffness = max(push / (_OVERLAP * diameter), float(particle.D_thermal) / (_OVERLAP * diameter) ** 2)
    step = float(np.clip(_STRAIN / stiffness, longest / (1 + 1000 * fraction), longest))
    return step, min(stiffness, _STRAIN / step)


def _turning(dim: int, step: float, tau: float) -> float:
    """The rotational diffusivity to ask for. LAMMPS kicks a heading sideways by θ, which turns it by only arctan θ."""
    squares = stats.chi2(dim - 1).ppf((np.arange(4096) + 0.5) / 4096)
    squares *= (dim - 1) / squares.mean()
    wanted = math.exp(-step / tau)
    return optimize.brentq(lambda rate: np.mean((1 + 2 * rate * step * squares) ** -0.5) - wanted, 0, 9 / tau)


def _commands(job: Job, n: int, diameter: float, step: float, stiffness: float) -> tuple[list[str], list[str]]:
    """Those before the particles are made, and those after."""
    chamber, dim, particle = cast(Frames, job.dynamics.law).chamber, job.dynamics.law.dim, job.dynamics.swimmer
    low, high = (np.asarray(end, float) for end in (chamber.low, chamber.high))
    spacing = (np.prod(high - low) / n) ** (1 / dim)
    ends = " ".join(map(repr, [*np.transpose([low, high]).ravel().tolist(), -0.5, 0.5][:6]))
    edges = " ".join([*({PERIODIC: "p", WALLS: "f", OPEN: "m"}[edge] for edge in chamber.edges), "p"][:3])
    seed, turning = int(np.asarray(job.seed)[0]) % 900_000_000 + 1, _turning(dim, step, float(particle.tau))
    thermal = max(float(particle.D_thermal), 1e-20 * float(particle.D))  # LAMMPS wants some
    before = [f"dimension {dim}", f"boundary {edges}", "atom_style hybrid dipole sphere", "atom_modify sort 0 0"]
    after = [
        *("mass 1 1", "set type 1 diameter 1", f"set type 1 dipole/random {seed} 1", f"timestep {step!r}"),
        *("pair_style harmonic/cut", f"pair_coeff 1 1 {stiffness / 2!r} {diameter!r}"),
        f"neighbor {float(max(0.5 * diameter, 0.2 * spacing))!r} bin",
        "neigh_modify every 1 delay 0 check yes one 10000",
        f"fix move all brownian/sphere {thermal!r} {seed} gamma_t 1 gamma_r 1 rotation_temp {turning!r} rng gaussian",
        "fix frames all external pf/callback 1 1",
    ]
    faces = [f"{'xyz'[axis]}lo EDGE {'xyz'[axis]}hi EDGE" for axis in np.flatnonzero(chamber.has(WALLS))]
    after += [f"fix walls all wall/reflect {' '.join(faces)}"] * bool(faces) + ["fix flat all enforce2d"] * (dim == 2)
    return [*before, f"region chamber block {ends}", "create_box 1 chamber"], after


def simulated(
    lammps: Any, job: Job, n: int, diameter: float, fraction: float, times: np.ndarray, progress: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Positions and self-propulsions at these rising times, each of shape (times, n, dim)."""
    step, stiffness = _step_and_stiffness(job, diameter, fraction)
    total = math.ceil(times[-1] / step)
    step, dim = float(times[-1]) / total, job.dynamics.law.dim
    driver, (before, after) = _Driver(job, n, step), _commands(job, n, diameter, step, float(stiffness))
    grid = cast(Frames, job.dynamics.law).chamber.grid()
    low, high = grid.box()
    start = np.asarray(first_places(job.dynamics.plan.start, job.seed, n), np.float64)
    start = driver.generator.normal(start, 0.01 * diameter)  # two in one place have no direction to part in
    start = np.clip(start, low + 1e-6 * (high - low), high - 1e-6 * (high - low))
    try:
        engine = lammps(cmdargs=["-screen", "none", "-log", "none", "-nocite"])
    except OSError as error:
        raise ValueError(f"LAMMPS does not load ({error}). Install it: pip install 'activejax[lammps]'") from None
    failures: list[BaseException] = []

    def add_force(_: object, number: int, count: int, tags: np.ndarray, x: np.ndarray, force: np.ndarray) -> None:
        try:
            rows = tags[:count] - 1
            if job.dynamics.swimmer.name == ActiveBrownian.name:
                driver.headings[rows] = engine.numpy.extract_atom("mu")[:count, :dim]
            driver.turn()
            force[:count] = 0
            force[:count, :dim] = driver.force(x[:count, :dim], rows, number)
        except BaseException as error:  # nothing can be raised through LAMMPS, Ctrl-C included
            failures.append(error)
            engine.force_timeout()

    with contextlib.closing(engine), progress_bar("LAMMPS", total, progress) as advance:
        engine.commands_list(before)
        engine.create_atoms(n, list(range(1, n + 1)), [1] * n, np.pad(start, ((0, 0), (0, 3 - dim))).ravel().tolist())
        engine.commands_list(after)
        engine.set_fix_external_callback("frames", add_force)
        engine.command("run 0 post no")
        done, seen = 0, []
        for due in np.round(times / step).astype(int):
            while done < due and not failures:
                count = min(due - done, 500)
                engine.command(f"run {count} pre no post no")
                done += count
                advance(count)
            if failures:
                raise failures[0]
            order = np.argsort(engine.numpy.extract_atom("id")[:n])
            x = engine.numpy.extract_atom("x")[:n, :dim][order]
            seen.append((wrapped(x.T, grid.periodic_axes()).T, driver.speeds[:, None] * driver.headings))
    positions, velocities = np.swapaxes(seen, 0, 1)
    return positions, velocities
