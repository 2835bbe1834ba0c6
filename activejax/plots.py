"""Pictures of runs. Figures are made without pyplot: call `.savefig(path)`, or show one in a notebook."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from activejax import _checks
from activejax.files.atomic import PathLike
from activejax.forces import potential
from activejax.methods import resolve
from activejax.methods.base import ForceLaw, Method
from activejax.particles import Particle
from activejax.rendering import animation, scenes
from activejax.rendering.drawing import BLUE, ORANGE, draw
from activejax.result import Result
from activejax.targets.base import Target, check_target

__all__ = ["animate", "losses", "snapshots"]


def snapshots(result: Result, target: Target | None = None) -> Figure:
    """The cloud at each snapshot, over the target's contours if it has a density.

    Shows histograms in 1-D, the first two axes above 2-D, and a sheet of samples for a model of images.
    """
    _check_run(result, target)
    return draw(scenes.of_snapshots(result, target))


def losses(target: Any) -> Figure:
    """The training and held-out loss of a target from `train`."""
    if not hasattr(target, "losses"):
        raise ValueError("Only a target made by train has losses to plot.")
    steps, training, held_out = np.asarray(target.losses).T
    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    panel = figure.subplots()
    panel.plot(steps, training, ".-", color=BLUE, label="training")
    panel.plot(steps, held_out, ".-", color=ORANGE, label="held out")
    panel.set(xlabel="step", ylabel="score-matching loss")
    panel.legend()
    return figure


def animate(
    path: PathLike, result: Result, target: Target, particle: Particle, method: str | Method = "shifted"
) -> None:
    """Write a GIF of a 2-D run's snapshots, over the potential (darker is lower).

    A baseline is drawn over −ℓ, and a target that has only a score over the size of that score.
    """
    _check_run(result, target)
    if target.dim != 2 or result.snapshots is None:
        raise ValueError("An animation needs a 2-D run with snapshots. Sample with snapshots=40.")
    _checks.choice("file suffix", Path(path).suffix.lower(), [".gif"])
    law = method if isinstance(resolve(target, particle, method), ForceLaw) else "uncorrected"
    field = potential(target, particle, law) if target._has_log_density else None

    def backdrop(points: np.ndarray, time_left: float) -> Any:
        time_left = max(time_left, 1e-4 * particle.tau)  # a sharp edge is infinitely steep at the very end
        if field is None:
            return np.linalg.norm(target.score(points, particle.variance(time_left)), axis=1)
        return field(points, time_left)

    animation.write_gif(path, result, backdrop)


def _check_run(result: Result, target: Target | None) -> None:
    if not isinstance(result, Result):
        raise ValueError(f"result must be what sample returns, not {type(result).__name__}.")
    dim = result.positions.shape[-1]
    if target is not None and check_target(target).dim != dim:
        raise ValueError(f"The result has dimension {dim} and the target {target.dim}. Pass the one that was sampled.")
