"""The calls of `activejax.plots`."""

from pathlib import Path
from typing import cast

import jax
import numpy as np
from matplotlib.figure import Figure

from activejax.base import checks
from activejax.base.pytree import as_arrays
from activejax.base.shapes import Values
from activejax.densities.target import Target, check_target
from activejax.drawing import animation
from activejax.drawing.snapshots import BLUE, ORANGE, clouds_figure, image_sheet
from activejax.engine.result import Result
from activejax.laws.base import ForceLaw
from activejax.laws.driven import Driven
from activejax.laws.frames import Light
from activejax.laws.projected import Projected
from activejax.laws.score_law import ScoreLaw
from activejax.methods.base import Steering
from activejax.methods.choice import NAMES, resolve
from activejax.particles import Particle
from activejax.planners.base import Request, checked_request
from activejax.sampling.forces import Field, potential
from activejax.sampling.simulation import simulation_if_fitted
from activejax.storage.files import PathLike


def snapshots(result: Result, target: Target | None = None) -> Figure:
    """The cloud at each snapshot, over the target's contours if it has a density.

    Shows histograms in 1-D, the first two axes above 2-D, and a sheet of samples for a model of images.

    Args:
        result: from `sample`, `forward` or `replay`.
        target: to draw beside it, if given.
    """
    _check_run(result, target)
    if target is not None and target.image_shape is not None and not np.all(result.lost):
        return image_sheet(result, target)
    return clouds_figure(result, target)


def losses(target: Target) -> Figure:
    """The training and held-out loss of a target from `train`.

    Args:
        target: a model from `train`.
    """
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
    path: PathLike, result: Result, target: Target | None, particle: Particle, method: str | Steering = "shifted"
) -> None:
    """Write a GIF of a 2-D run's snapshots, over the potential or a projector's light (darker is lower).

    The axes and the colour scale stay fixed, and six particles leave tracks. The potential is the one that ran.
    Pass `method` if that was a protocol, a simulation or your own.
    A baseline is drawn over −ℓ, and a target that has only a score over the size of that score.

    Args:
        path: a `.gif` file.
        result: a 2-D run with snapshots.
        target, particle, method: those of that run.
    """
    _check_run(result, target)
    if result.positions.shape[-1] != 2 or result.snapshots is None:
        raise ValueError("An animation needs a 2-D run with snapshots. Sample with snapshots=40.")
    checks.choice("file suffix", Path(path).suffix.lower(), [".gif"])
    if isinstance(method, str) and result.method in ("calibrated", "designed", "potential", "transport"):
        checks.warn(f"This run was not made with {method}, whose potential is drawn. Pass the method that ran.")
    request = Request()
    if isinstance(method, str) and result.method in NAMES:
        method = result.method
        if method in (Driven.name, Projected.name) and result.drive:
            request = checked_request(drive=float(result.drive), T=float(result.T))
    with checks.unwarned():  # the run has warned
        method, request = simulation_if_fitted(target, particle, method, request)
    ran = resolve(target, particle, method, request).law
    field: Field | None = None
    if isinstance(ran, Light):
        light = as_arrays(ran)
        field = jax.jit(lambda points, time_left: light.value(points.T, time_left))
    elif not isinstance(ran, ScoreLaw) or ran.target.has_log_density:
        field = potential(
            target, particle, method if isinstance(ran, ForceLaw) else "uncorrected", drive=request.drive, T=request.T
        )

    def backdrop(points: np.ndarray, time_left: float) -> Values:
        time_left -= float(result.T - getattr(method, "T", result.T))  # a last frame may have been held on
        if time_left > -1e-4 * float(result.T) or not getattr(method, "plans_hold", False):
            time_left = max(time_left, 1e-4 * float(particle.tau))  # a sharp edge is infinitely steep at the very end
        if field is not None:
            return field(points, time_left)
        law = cast(ScoreLaw, ran)
        return np.linalg.norm(law.target.score(points, law.noise_variance(particle, time_left)), axis=1)

    label = "size of the score (1/length)" if field is None else "potential above its floor"
    is_light = isinstance(ran, Light)
    with checks.unwarned():  # of mapped coordinates, which a picture does not mind
        animation.write_gif(
            path, result, animation.Backdrop(backdrop, "speed (length/time)" if is_light else label, not is_light)
        )


def _check_run(result: Result, target: Target | None) -> None:
    if not isinstance(result, Result):
        raise ValueError(f"result must be what sample returns, not {type(result).__name__}.")
    dim = result.positions.shape[-1]
    if target is not None and check_target(target).dim != dim:
        raise ValueError(f"The result has dimension {dim} and the target {target.dim}. Pass the one that was sampled.")
