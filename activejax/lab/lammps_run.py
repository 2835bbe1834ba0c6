"""Run a replay in LAMMPS, which integrates, finds neighbours and repels them. A callback adds the frames' part."""

import contextlib
import ctypes
import math
import sys
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage, optimize, stats

from activejax.base.progress import progress_bar
from activejax.engine.scan import Job
from activejax.laws.chamber import OPEN, PERIODIC, WALLS
from activejax.laws.frames import Light
from activejax.particles import AOUP, ActiveBrownian
from activejax.particles.noise import Noise

_OVERLAP = 0.06  # of a diameter, between two particles that are pushed together as hard as can be
_STRAIN = 0.25  # stiffness × step of a contact


def library() -> Any:
    """The wheel looks for its MPI library on the system's path, and pip puts it in the environment's own."""
    with contextlib.suppress(metadata.PackageNotFoundError, OSError):
        for file in metadata.files("mpich") or ():
            if file.name in ("libmpi.so.12", "libmpi.12.dylib"):
                ctypes.CDLL(str(Path(str(file.locate())).resolve()), ctypes.RTLD_GLOBAL)
    try:
        from lammps import lammps
    except ImportError:
        raise ValueError("A diameter needs LAMMPS. Install the extra: pip install 'activejax[lammps]'") from None
    return lammps


class _Driver:
    """The force that the callback adds, at a drag of 1: the potential's, and the self-propulsion."""

    def __init__(self, job: Job, n: int, step: float) -> None:
        method: Any = job.method
        self.method = method
        self.particle, self.step, self.dim = job.particle, step, job.method.dim
        self.grid, self.frames = method.chamber.grid(), np.asarray(method.frames, np.float64)
        self.switches = float(job.plan.time_left[0]) - np.asarray(method.switches, np.float64)
        self.generator = np.random.default_rng(np.asarray(job.seed))
        self.tau = float(self.particle.tau)
        self.thrust = (self.dim * float(self.particle.D) / self.tau) ** 0.5
        self.headings, self.speeds = (
            self.drawn(n),
            np.full(n, np.nan if isinstance(self.method, Light) else self.thrust),
        )
        self.time, self.shown, self.slopes = 0.0, -1, [np.empty(0)]

    def drawn(self, count: int) -> np.ndarray:
        """Stationary velocities, over the r.m.s. speed."""
        normal = self.generator.standard_normal((count, self.dim))
        return normal / (
            self.dim**0.5 if self.particle.name == AOUP.name else np.linalg.norm(normal, axis=1, keepdims=True)
        )

    def _places(self, x: np.ndarray) -> np.ndarray:
        u = (x - self.grid.origin) / self.grid.spacing
        u = np.where(self.grid.wraps(), (u + 0.5) % self.grid.shape - 0.5, u)
        return (u + (np.array(self.frames.shape[1:]) - self.grid.shape) / 2).T

    def _drift(self, u: np.ndarray, index: int) -> np.ndarray:
        if index != self.shown:
            self.shown, self.slopes = (
                index,
                [np.diff(self.frames[index], axis=axis) / step for axis, step in enumerate(self.grid.spacing)],
            )
        halves = 0.5 * np.eye(self.dim)[:, :, None]
        drift = -np.array(
            [ndimage.map_coordinates(slope, u - half, order=1) for slope, half in zip(self.slopes, halves, strict=True)]
        ).T
        return drift * np.minimum(
            1, float(self.method.top_speed or np.inf) / (np.linalg.norm(drift, axis=1, keepdims=True) + 1e-300)
        )

    def force(self, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        u, index = self._places(x), int(np.searchsorted(self.switches, self.time + self.step / 2))
        if not isinstance(self.method, Light):
            return self._drift(u, index) + self.thrust * self.headings[rows]
        light = ndimage.map_coordinates(self.frames[index], u, order=2, mode="nearest", prefilter=False)
        kept = math.exp(-self.step / max(float(self.method.lag), 1e-300))
        self.speeds[rows] = light + kept * np.nan_to_num(self.speeds[rows] - light)
        return self.speeds[rows, None] * self.headings[rows]

    def turn(self) -> None:
        """LAMMPS turns active Brownian particles itself, and has neither of the others."""
        kept = math.exp(-self.step / self.tau)
        if self.particle.name == AOUP.name:
            self.headings = kept * self.headings + (1 - kept**2) ** 0.5 * self.drawn(len(self.headings))
        elif self.particle.name != ActiveBrownian.name:
            tumbles = self.generator.uniform(size=len(self.headings)) > kept
            self.headings[tumbles] = self.drawn(tumbles.sum())


def _step_and_stiffness(job: Job, diameter: float, fraction: float) -> tuple[float, float]:
    """Contacts call for short steps. Where they are rare they are made softer, since they then change nothing."""
    method: Any = job.method
    particle, frames = job.particle, np.asarray(method.frames)
    longest = min(float(-np.diff(np.asarray(job.plan.time_left, float)).min()), float(particle.tau) / 20)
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
    chamber, dim, particle = job.method.chamber, job.method.dim, job.particle  # type: ignore[attr-defined]
    low, high = (np.asarray(end, float) for end in (chamber.low, chamber.high))
    spacing = (np.prod(high - low) / n) ** (1 / dim)
    ends = " ".join(
        f"{one!r} {other!r}" for one, other in [*zip(low.tolist(), high.tolist(), strict=True), (-0.5, 0.5)][:3]
    )
    edges = " ".join([*({PERIODIC: "p", WALLS: "f", OPEN: "m"}[edge] for edge in chamber.edges), "p"][:3])
    seed, turning = int(np.asarray(job.seed)[0]) % 900_000_000 + 1, _turning(dim, step, float(particle.tau))
    thermal = max(float(particle.D_thermal), 1e-20 * float(particle.D))  # LAMMPS wants some
    before = [f"dimension {dim}", f"boundary {edges}", "atom_style hybrid dipole sphere", "atom_modify sort 0 0"]
    after = [
        *("mass 1 1", "set type 1 diameter 1", f"set type 1 dipole/random {seed} 1", f"timestep {step!r}"),
        *("pair_style harmonic/cut", f"pair_coeff 1 1 {stiffness / 2!r} {diameter!r}"),
        *(
            f"neighbor {float(max(0.5 * diameter, 0.2 * spacing))!r} bin",
            "neigh_modify every 1 delay 0 check yes one 10000",
        ),
        f"fix move all brownian/sphere {thermal!r} {seed} gamma_t 1 gamma_r 1 rotation_temp {turning!r} rng gaussian",
        "fix frames all external pf/callback 1 1",
    ]
    faces = [
        f"{axis}{side} EDGE"
        for axis, edge in zip("xyz", chamber.edges, strict=False)
        if edge == WALLS
        for side in ("lo", "hi")
    ]
    after += [f"fix walls all wall/reflect {' '.join(faces)}"] * bool(faces) + ["fix flat all enforce2d"] * (dim == 2)
    return [*before, f"region chamber block {ends}", "create_box 1 chamber"], after


def simulated(
    lammps: Any, job: Job, n: int, diameter: float, fraction: float, times: np.ndarray, progress: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Positions and self-propulsions at these rising times, each of shape (times, n, dim)."""
    step, stiffness = _step_and_stiffness(job, diameter, fraction)
    total = math.ceil(times[-1] / step)
    step, dim = float(times[-1]) / total, job.method.dim
    driver, (before, after) = _Driver(job, n, step), _commands(job, n, diameter, step, float(stiffness))
    low, high = driver.grid.box()
    start = np.asarray(job.plan.start.place(Noise(job.seed, np.arange(n, dtype=np.uint32)).stream(0)), np.float64).T  # type: ignore[arg-type]
    start += (
        0.01 * diameter * driver.generator.standard_normal(start.shape)
    )  # two in one place have no direction to part in
    start = np.clip(start, low + 1e-6 * (high - low), high - 1e-6 * (high - low))
    try:
        engine = lammps(cmdargs=["-screen", "none", "-log", "none", "-nocite"])
    except OSError as error:
        raise ValueError(
            f"LAMMPS does not load in {sys.prefix} ({error}). Install the extra: pip install 'activejax[lammps]'"
        ) from None
    failures: list[BaseException] = []

    def add_force(_: Any, number: int, count: int, tags: np.ndarray, x: np.ndarray, force: np.ndarray) -> None:
        try:
            rows, driver.time = tags[:count] - 1, number * step
            if job.particle.name == ActiveBrownian.name:
                driver.headings[rows] = engine.numpy.extract_atom("mu")[:count, :dim]
            driver.turn()
            force[:count] = 0
            force[:count, :dim] = driver.force(x[:count, :dim], rows)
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
            seen.append(
                (
                    np.where(driver.grid.wraps(), low + (x - low) % (high - low), x),
                    driver.speeds[:, None] * driver.headings,
                )
            )
    positions, velocities = np.swapaxes(seen, 0, 1)
    return positions, velocities
