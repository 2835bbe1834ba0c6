"""Whether a model, read as the user says, behaves like a score. If not, which other reading would."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from activejax.base import checks
from activejax.base.pytree import replace
from activejax.densities import scales
from activejax.densities.extent import Extent
from activejax.densities.score_model import PREDICTIONS, nearest_step, score_of

_SUSPECT = 0.5  # of the misfit. Sound models show about 0.1
_PLAINLY_WRONG = 4.0  # which gives a warning even if no other reading fits


class Reading(NamedTuple):
    model: Callable[[np.ndarray, float], np.ndarray]  # of rows and its noise level
    predicts: str
    clock: np.ndarray | None
    takes_steps: bool
    dim: int
    least: float = 0.0  # the range of variances
    most: float = np.inf
    fewest_pairs: int = scales.USUAL_PAIRS

    def score(self, x: np.ndarray, var: float) -> np.ndarray:
        seen = float(nearest_step(var, self.clock)) if self.takes_steps else float(var)
        return score_of(self.model, x, seen, self.predicts, self.clock) * ((seen + 1e-3) / (var + 1e-3))


class _Trial(NamedTuple):
    extent: Extent | None
    widest: float
    misfit: float


def _tried(reading: Reading) -> _Trial:
    """Its own samples are noised again. A true denoiser's error is then uncorrelated with its output."""
    widest: float | None = reading.most
    if reading.clock is None:
        widest = scales.widest_valid_noise(reading.score, reading.dim, reading.most, reading.fewest_pairs)
    if widest is None:
        return _Trial(None, reading.most, np.inf)
    levels = scales.descent(reading.score, reading.dim, widest, reading.least, reading.fewest_pairs)
    (finest, feature), (least_var, draws, _) = scales.fine_scales(levels, reading.least), levels[-1]
    extent = replace(scales.extent_of_draws(draws), finest=finest, feature=feature)
    extent = scales.probed(extent, reading.score, levels)
    typical, misfits = draws.var(axis=1).mean() + 1e-300, [0.0]
    if typical > widest * (1 if widest > 1e3 else 100):  # its samples ran off
        return _Trial(extent, widest, np.inf)
    noise = scales.paired_normals(reading.dim, np.random.default_rng(1), reading.fewest_pairs)
    draws = np.tile(draws[:, np.arange(noise.shape[1] // 2) * 2], 2)
    for var in np.unique(np.clip([*typical * np.geomspace(1e-3, 100, 6), widest], 30 * least_var, widest)):
        if var > 2 * least_var:
            guess = -(var**0.5) * reading.score(draws + (var - least_var) ** 0.5 * noise, var)
            power, overlap = np.mean(guess**2), np.mean(guess * noise) * (var / (var - least_var)) ** 0.5
            allowed = 0.06 + 0.35 * typical / (typical + var)  # rough samples and a network err more at low noise
            misfits.append(abs(power - overlap) / (0.01 + allowed * max(power, overlap)))
    if reading.predicts in ("v", "clean"):  # at the greatest noise, these hardly depend on the point
        var, x, scores = levels[0]
        overshoot = np.mean((x + var**0.5 * scores) * (x - x.mean(axis=1, keepdims=True))) / np.mean(x**2) ** 0.5
        misfits.append(abs(overshoot) / (0.3 + 3 * typical / var**0.5) * (var < 1e9))
    return _Trial(extent, widest, max(misfits))


def _slips(reading: Reading) -> Iterator[tuple[str, Reading]]:
    def called(change: Callable[[float], float], sign: int = 1) -> Reading:
        return replace(reading, model=lambda x, level: sign * reading.model(x, change(level)))

    for other in PREDICTIONS:
        if other != reading.predicts and (other != "velocity" or reading.clock is None):
            yield f'with predicts="{other}"', replace(reading, predicts=other)
    if reading.predicts == "velocity":
        yield "if time runs the other way: pass lambda x, t: -model(x, 1 - t)", called(lambda t: 1 - t, -1)
        yield "if it takes its time in steps: pass lambda x, t: model(x, 1000 * t)", called(lambda t: 1000 * t)
    elif reading.clock is None:
        yield "if it takes the standard deviation: pass lambda x, var: model(x, var**0.5)", called(np.sqrt)
    elif (steps := round(reading.clock[1, -1]) + 1) > 2:
        cure = f"pass lambda x, t: model(x, t / {steps})"
        yield f"if it takes a time in [0, 1], not the step: {cure}", called(lambda t: t / steps)
    else:
        yield "if it takes the step number, not a time in [0, 1]: pass alpha_bar as an array", called(lambda t: 999 * t)


def check_reading(reading: Reading) -> tuple[Extent | None, float]:
    """The target's extent, if it can be measured, and the widest noise at which the model is a score."""
    try:
        trial, failure = _tried(reading), None
    except ValueError as error:
        trial, failure = _Trial(None, reading.most, np.inf), error
    if trial.misfit > _SUSPECT:
        misfit, cure = min((_misfit(other), cure) for cure, other in _slips(reading))
        if misfit < min(_SUSPECT, trial.misfit / 2):
            checks.warn(f"With these settings the model is no sound denoiser, and samples will be wrong. It is {cure}.")
        elif failure or not np.isfinite(reading.score(np.ones((reading.dim, 2)), 1.0)).all():
            raise failure or ValueError("The score is NaN or infinite near the origin at var = 1. Check the function.")
        elif trial.misfit > _PLAINLY_WRONG:
            checks.warn(
                "This model does not behave like the score of any density, so its samples may be wrong. "
                "Is the network trained, the density normalisable, and are predicts and alpha_bar right?"
            )
    to_hide = 0 if trial.extent is None else np.linalg.eigvalsh(trial.extent.gram())[-1] - trial.extent.feature
    if trial.misfit < 2 * _SUSPECT and to_hide > 0.7 * trial.widest:
        checks.warn(
            f"The model's schedule stops short of pure noise: its greatest variance, {trial.widest:.3g}, does not hide "
            "the target's own, so modes may get wrong weights. Train it up to more noise, or scale the data down."
        )
    return trial.extent, trial.widest


def _misfit(reading: Reading) -> float:
    try:
        with np.errstate(all="ignore"):
            extent, _, misfit = _tried(reading)
        is_point = extent is None or np.trace(extent.gram()) < 10 * extent.finest  # which fits any denoiser
        return np.inf if is_point or np.isnan(misfit) else misfit
    except (ValueError, LookupError, RuntimeError):  # the model does not even run that way
        return np.inf
