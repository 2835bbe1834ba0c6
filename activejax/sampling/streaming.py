"""`sample_to_file`: runs too large for memory, written as they go and resumable."""

import json
import os
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from jax import Array

from activejax.base import checks
from activejax.base.limits import fits_on_disk
from activejax.base.progress import progress_bar
from activejax.base.pytree import float_type
from activejax.densities.target import Target
from activejax.engine import chunks
from activejax.engine.jobs import Job, Outcome
from activejax.engine.result import Result
from activejax.engine.retries import advise_on_steps
from activejax.engine.running import constrained, job_for, warn_of_lost
from activejax.methods.base import Steering
from activejax.particles import Pairs, Particle
from activejax.sampling.simulation import Simulation, simulation
from activejax.storage import points
from activejax.storage.files import PathLike, check_version, put_in_place, replacing

FORMAT_VERSION = 5
BLOCK_FLOATS = 2**19  # written at once: a few megabytes, which is all that an interruption loses
_COMPARED = 4096  # particles
_ROUNDING = 1e-5  # relative, between machines
_HEADER_BYTES = 128  # of an NPY file with two axes


def sample_to_file(
    path: PathLike,
    key: Array,
    target: Target | None,
    particle: Particle | None,
    n: int,
    *,
    method: str | Steering = "auto",
    drive: float | None = None,
    steps: int | None = None,
    T: float | None = None,
    schedule: str = "auto",
    chunk_size: int | None = None,
    progress: bool = False,
    interaction: Pairs | None = None,
) -> int:
    """Write the positions that `sample` would give to a `.npy` or `.csv` file, in bounded memory.

    Lost particles are rows of NaN. An interrupted run leaves `<path>.part` and `<path>.part.json`, and the
    same call goes on from there.

    Args:
        path: the file.
        key, target, particle, n, method, drive, steps, T, schedule, chunk_size, progress, interaction: as for `sample`.

    Returns:
        The number of lost particles.
    """
    path, n = Path(path), checks.count("n", n)
    checks.choice("file suffix", path.suffix, (".npy", ".csv"))
    planned = simulation(
        target,
        particle,
        method,
        drive=drive,
        steps=steps,
        T=T,
        schedule=schedule,
        interaction=interaction,
        progress=progress,
    )
    return run_to_file(planned, key, path, n, chunk_size, progress)


def run_to_file(planned: Simulation, key: Array, path: Path, n: int, chunk_size: int | None, progress: bool) -> int:
    job, surrogate = job_for(planned.candidates[0], key), planned.surrogate
    if job.dynamics.law.couples_rows:
        raise ValueError("This force couples the particles, so all must run together. Use sample, and save its result.")
    if job.dynamics.interaction is not None:
        job.dynamics.interaction.check_count(n)
    if jax.process_count() > 1:
        raise ValueError("sample_to_file runs in one process. With several, call sample and save its result.")
    dtype, dim, chunk = float_type(), job.dynamics.law.dim, chunks.fitting_chunk(job, n, chunk_size)
    part, note = Path(f"{path}.part"), Path(f"{path}.part.json")
    settings, is_begun = _settings(job, n), note.exists() and part.exists()
    done, lost, is_mixed = _resumed(job, part, note, settings, chunk) if is_begun else (0, 0, False)
    state = {"format_version": FORMAT_VERSION, "settings": settings, "target": _marks(job), "is_mixed": is_mixed}
    size = (n - done) * dim * dtype.itemsize + (n * dim * 3 * dtype.itemsize if path.suffix == ".csv" else 0)
    fits_on_disk(f"A run of {n:,} particles", path, size, "Ask for fewer, or write to another disk.")

    path.parent.mkdir(parents=True, exist_ok=True)
    block, has_faults = chunk * max(jax.device_count(), 2, BLOCK_FLOATS // (chunk * dim)), False
    with open(part, "r+b" if done else "wb") as file, progress_bar("Sampling", n, progress) as advance:
        np.lib.format.write_array_header_1_0(file, {"descr": dtype.str, "fortran_order": False, "shape": (n, dim)})
        file.seek(_HEADER_BYTES + done * dim * dtype.itemsize)
        advance(done)
        for first in range(done, n, block):
            outcome = constrained(chunks.run_eagerly(job, first, min(block, n - first), chunk, advance), surrogate)
            outcome.positions[outcome.lost] = np.nan
            file.write(outcome.positions.tobytes())
            file.flush()
            os.fsync(file.fileno())  # the note must never be ahead of the data
            lost += int(outcome.lost.sum())
            has_faults |= outcome.faults is not None and bool(outcome.faults.any())
            if first == done:
                advise_on_steps(job.dynamics, outcome)
            with replacing(note) as temporary:
                temporary.write_text(json.dumps({**state, "done": min(first + block, n), "lost": lost}))
    if path.suffix == ".csv":
        columns, labels = (getattr(job.dynamics.law.target, name, None) for name in ("columns", "category_labels"))
        formats = points.exact_format(np.empty(0, dtype))
        points.write_csv(path, points.axis_names(columns, dim), _blocks(part), formats, labels)
        part.unlink()
    else:
        put_in_place(part, path)
    note.unlink()
    warn_of_lost(lost, n, job.dynamics, surrogate, has_faults)
    return lost


def write_positions(path: Path, result: Result) -> int:
    """As CSV or NPY, with rows of NaN for lost particles. Returns their number."""
    positions = np.where(np.asarray(result.lost)[:, None], np.nan, np.asarray(result.positions))
    if path.suffix == ".csv":
        names = points.axis_names(result.columns, positions.shape[1])
        points.write_csv(path, names, [positions], points.exact_format(positions), result.category_labels)
    else:
        with replacing(path) as temporary:
            np.save(temporary, positions)
    return int(np.sum(np.asarray(result.lost)))


def _settings(job: Job, n: int) -> list[object]:
    law, swimmer = job.dynamics.law, job.dynamics.swimmer
    numbers = [float(value) for leaf in jax.tree.leaves(swimmer) for value in np.ravel(leaf)]
    return [n, law.dim, job.seed.tolist(), law.name, swimmer.name, numbers, job.dynamics.steps + 1]


def _marks(job: Job) -> list[float]:
    """A few numbers that change with the target's, but hardly with another machine's rounding."""
    law, marks = job.dynamics.law, [float(job.dynamics.plan.time_left[0])]
    for leaf in jax.tree.leaves(law if law.target is None else law.target):
        values = np.nan_to_num(np.ravel(leaf).astype(np.float64), posinf=0, neginf=0)
        scatter, size = np.sin(np.arange(1, len(values) + 1)), np.linalg.norm(values)
        marks += [float(size), float(2 * size + values @ scatter / (np.linalg.norm(scatter) or 1))]
    return marks


def _resumed(job: Job, part: Path, note: Path, settings: list[object], chunk: int) -> tuple[int, int, bool]:
    """How many particles are done, how many of them were lost, and whether an earlier release made any."""
    try:
        state = json.loads(note.read_text())
    except json.JSONDecodeError:
        state = {"format_version": FORMAT_VERSION}
    check_version(note, state.get("format_version"), FORMAT_VERSION)
    # An earlier release took other steps and drew other numbers. Its particles stay, and today's sampler adds the rest.
    is_earlier, begun = state["format_version"] < FORMAT_VERSION, state.get("settings") or []
    ours = _marks(job)
    theirs = state.get("target", ours)
    is_same = begun == settings and len(ours) == len(theirs) and np.allclose(ours, theirs, rtol=_ROUNDING, atol=1e-7)
    if is_same or (is_earlier and begun[:3] + begun[4:6] == settings[:3] + settings[4:6]):
        if part.stat().st_size < _HEADER_BYTES + state["done"] * job.dynamics.law.dim * float_type().itemsize:
            raise ValueError(f"{part} has lost some of its particles. Delete it to start again.")
        # A target may be a function, so it is also recognised by its first particles.
        is_mixed = is_earlier or state.get("is_mixed", False)
        stored = next(_blocks(part))[: min(_COMPARED if is_mixed else chunk, state["done"])]
        again = chunks.run_eagerly(job, 0, len(stored), chunk, lambda _: None)
        if _alike(again.positions, stored) if is_mixed else _same(again, stored):
            return state["done"], state["lost"], is_mixed
    raise ValueError(
        f"{note} is from a run with other settings or another target. Repeat those, or delete it to start again."
    )


def _same(again: Outcome, stored: np.ndarray) -> bool:
    """Rounding may send a few particles to other modes, but leaves most where they were."""
    gaps = np.where(
        again.lost & np.isnan(stored[:, 0]),
        0,
        np.max(abs(again.positions - stored) / (np.nanstd(stored, 0) + 1e-30), 1),
    )
    return bool(np.mean(gaps <= 1e-3) > 0.99 and np.mean(gaps <= 10 * _ROUNDING) > 0.5)


def _alike(again: np.ndarray, stored: np.ndarray) -> bool:
    """By the Kolmogorov-Smirnov distance on each axis. Chance exceeds this bound less than once in a million."""
    from scipy import stats

    distances = stats.ks_2samp(again, stored, method="asymp", nan_policy="omit").statistic
    return bool(np.max(distances) < 0.02 + 4 / len(stored) ** 0.5)


def _blocks(part: Path) -> Iterator[np.ndarray]:
    with open(part, "rb") as file:
        np.lib.format.read_magic(file)
        (_, dim), _, dtype = np.lib.format.read_array_header_1_0(file)
        while (values := np.fromfile(file, dtype, dim * max(64, BLOCK_FLOATS // dim))).size:
            yield values[: len(values) // dim * dim].reshape(-1, dim)
