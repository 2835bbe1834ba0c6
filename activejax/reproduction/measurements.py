"""The numbers behind the figure, in parts that are kept on disk until all are done."""

import dataclasses
import hashlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import activejax as aj
from activejax.base import checks
from activejax.base.progress import progress_bar
from activejax.base.shapes import Points
from activejax.judging.point_sets import point_set
from activejax.methods.choice import METHODS
from activejax.planners.paper import PAPER_T
from activejax.storage import container

Part = dict[str, np.ndarray]
Name = tuple[str | float | None, ...]
Numbers = dict[Name, Part]
TARGETS = {"diamond": aj.targets.diamond, "letter": aj.targets.letter_t}
CUT = np.linspace(-15, 15, 301)  # x along y = 0


@dataclasses.dataclass(frozen=True)
class Settings:
    seed: int
    n: int
    tau: float
    times: list[float]
    repeats: int
    f1_taus: list[float]
    f1_methods: list[str]
    tv_n: int
    tv_taus: list[float]
    tv_methods: list[str]


def settings_from(defaults: dict[str, Any], values: dict[str, Any]) -> Settings:
    for key, value in values.items():
        is_list = isinstance(defaults[checks.choice("config key", key, defaults)], list)
        if is_list != isinstance(value, list) or value == []:
            raise ValueError(f"{key} must be like {defaults[key]!r}, not {value!r}.")
        for item in value if is_list else [value]:
            if key.endswith("methods"):
                checks.choice("method", item, [*METHODS, "calibrated"] if key == "tv_methods" else METHODS)
            elif isinstance(defaults[key], int):
                checks.count(key, item, least=0 if key == "seed" else 2)
            else:
                checks.positive(key, item, or_zero=key == "times")
    return Settings(**{**defaults, **values})


def measure(settings: Settings, folder: Path, progress: bool) -> Numbers:
    work: dict[Name, Callable[[], Part]] = {("cloud", name): partial(_cloud, settings, name) for name in TARGETS}
    work["potential",] = partial(_potential, settings)
    work["f1", "exact", None] = partial(_f1, settings, "exact", 1.0)
    work |= {("f1", m, tau): partial(_f1, settings, m, tau) for m in settings.f1_methods for tau in settings.f1_taus}
    work["tv", "exact", None] = partial(_tv, settings, "exact", 1.0)
    work |= {("tv", m, tau): partial(_tv, settings, m, tau) for m in settings.tv_methods for tau in settings.tv_taus}
    numbers = {}
    # The laws are run past their limits on purpose, and the losses are in the table.
    with progress_bar("Reproducing", len(work), progress) as advance, checks.unwarned():
        for name, compute in work.items():
            digest = hashlib.sha256(repr((aj.__version__, settings, name)).encode()).hexdigest()[:16]
            path = folder / f"part-{digest}.aj"
            if not path.exists():
                container.write(path, {"kind": "part of a reproduction"}, compute())
            numbers[name] = container.read(path)[1]
            advance(1)
    return numbers


def _keys(settings: Settings) -> jax.Array:
    return jax.random.split(jax.random.key(settings.seed), 3)


def _cloud(settings: Settings, name: str) -> Part:
    arguments = _keys(settings)[0], TARGETS[name](), aj.AOUP(settings.tau), settings.n
    result = aj.sample(*arguments, method="fox", schedule="paper", snapshots=settings.times)
    return {"snapshots": np.asarray(result.snapshots), "lost": np.asarray(result.lost)}


def _potential(settings: Settings) -> Part:
    potential = aj.potential(aj.targets.diamond(), aj.AOUP(settings.tau), "fox")
    return {"values": np.stack([potential(np.stack([CUT, 0 * CUT], 1), PAPER_T - time) for time in settings.times])}


def _f1(settings: Settings, method: str, tau: float) -> Part:
    run_key, reference_key, _ = _keys(settings)
    target, total = aj.targets.diamond(), settings.n * settings.repeats
    made: Points = target.draw(run_key, total)
    if method != "exact":
        made = aj.sample(run_key, target, aj.AOUP(tau), total, method=method, schedule="paper")
    points, reference = point_set("generated", made), np.asarray(target.draw(reference_key, total))
    repeats = np.split(np.arange(total), settings.repeats)  # particles are independent, so parts of a run are too
    scores = [aj.metrics.max_f1(points.take(rows), reference[rows], seed=index) for index, rows in enumerate(repeats)]
    return {"values": np.array(scores), "lost": points.lost}


def _tv(settings: Settings, method: str, tau: float) -> Part:
    run_key, reference_key, pilot_key = _keys(settings)
    target, particle = aj.targets.diamond(), aj.AOUP(tau)
    reference = np.asarray(target.draw(reference_key, 20 * settings.tv_n))
    if method == "exact":
        sets: list[Points] = [target.draw(key, settings.tv_n) for key in jax.random.split(run_key, settings.repeats)]
    else:
        law = aj.calibrate(pilot_key, target, particle) if method == "calibrated" else method
        sets = [aj.sample(run_key, target, particle, settings.tv_n, method=law)]
    values = [aj.metrics.total_variation(points, reference, cell=1.0) for points in sets]
    return {"values": np.array(values), "lost": point_set("generated", sets[0]).lost}


def standard_error(values: np.ndarray) -> float:
    return float(values.std(ddof=1) / len(values) ** 0.5) if len(values) > 1 else np.nan
