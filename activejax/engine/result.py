"""What a run returns."""

import dataclasses
import functools
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array
from jax.tree_util import keystr

from activejax.base import checks
from activejax.base.parameter_trees import unflattened
from activejax.base.pytree import Scalar, Tree, is_traced, pytree, static
from activejax.storage.points import axis_names, labelled
from activejax.storage.registry import Saveable, stored, stored_name

if TYPE_CHECKING:
    from arviz import InferenceData


@stored("result")
@pytree
class Result(Saveable):
    """The particles at the end of a run, and on the way if snapshots were asked for.

    Attributes:
        positions: shape (n, dim), in the target's units. Lost particles stay where they ended, NaN included.
        lost: shape (n,), True for particles that diverged, left the target's region, or had too long a step.
        T: the duration of the run.
        times: shape (m,), the time of each snapshot since the start; or None.
        snapshots: shape (m, n, dim), the positions at those times; or None.
        velocities: shape (m, n, dim), the self-propulsion at those times (zero for the white-noise
            baselines); or None.
        steps: the number of integration steps.
        score_calls: evaluations of the target's score for one sample. A JVP counts as two, and a look-up in a grid of
            the score as one. None for a law of your own, and in a result that an early release saved.
        method: the method's name.
        columns: the names of the axes, or None.
        drive: how many times faster than free particles spread the cloud was made to shrink. Above 1, the force
            does part of the swimmers' work. None for a method that follows no target.
        force_over_thrust: the greatest r.m.s. force of the run over the r.m.s. self-propulsion. None for a baseline
            or a projector, which have no force.
        crowding: for a replay with a `diameter`: that, the greatest `area_fraction`, and the mean `overlap` of those
            that touch, in diameters. If the file knows its target, also the `total_variation`, the same for
            `uncrowded` particles, and the `cost`, their difference.
        work, active_work, heat: shape (n,), with `energetics=True`, in energy over the drag: what the changing
            potential and the self-propulsion put into each particle, and what it gave off to the fluid.
            `work` depends on the constant in the potential, which differs between laws and between units.
        control_cost, force_work: shape (n,), with `energetics=True`: ∫ |drift|² dt and ∫ drift∘dX. Neither depends on
            that constant, so compare protocols by these.
    """

    positions: Array
    lost: Array
    T: Array
    times: Array
    snapshots: Array
    velocities: Array
    steps: int = static()
    method: str = static()
    columns: tuple[str, ...] | None = static()
    drive: Scalar | None = None
    force_over_thrust: Scalar | None = None
    crowding: dict[str, float] | None = None
    chamber_box: Array | None = None  # (2, dim) the corners of the chamber, if there is one
    periodic_axes: Array | None = None  # the periodic axes, as in an `Extent`
    tree_layout: str | None = static(default=None)
    score_calls: int | None = static(default=None)
    _log_weights: np.ndarray | None = None  # None where the target is exact, and one NaN until they are worked out
    category_labels: str | None = static(default=None)
    work: Array | None = None
    active_work: Array | None = None
    heat: Array | None = None
    control_cost: Array | None = None
    force_work: Array | None = None
    held_for: Scalar | None = None  # the part of T after a protocol's own end
    solid: Array | None = None  # the chamber's obstacles, on cells that tile it
    point_shape: tuple[int, ...] | None = static(default=None)

    surrogate = None  # the target to weigh them by. It is no field, so files and transformations drop it

    @functools.cached_property
    def log_weights(self) -> np.ndarray:
        """Shape (n,): the log of your density over that of its surrogate, up to a constant. Zeros if there is none."""
        if (found := self._weighed) is None or np.ndim(found) == self.lost.ndim:
            return np.zeros(self.lost.shape, self.positions.dtype) if found is None else found
        checks.warn(
            "These samples cannot be weighed, so their log_weights are NaN. That needs a table or a mixture that still "
            "holds your function: one that was not loaded from a file, and was sampled outside jit."
        )
        return np.full(self.lost.shape, np.nan)

    @functools.cached_property
    def _weighed(self) -> np.ndarray | None:
        target = self.surrogate
        if target is None or target.original_density is None or not target.has_log_density or is_traced(self):
            return self._log_weights
        return target.original_density.log_weights(target, np.asarray(self.positions), np.asarray(self.lost))

    @property
    def shaped(self) -> Array:
        """The positions in the shape of the data or the model, such as (n, 8, 8, 3). For flat data, `positions`."""
        return self.positions.reshape(*self.lost.shape, *(self.point_shape or self.positions.shape[-1:]))

    @property
    def table(self) -> dict[str, np.ndarray]:
        """The positions by column name, with each category as its label."""
        positions = np.asarray(self.positions)
        return dict(
            zip(axis_names(self.columns, positions.shape[1]), labelled(positions, self.category_labels), strict=True)
        )

    def to_stored(self) -> dict[str, object]:
        fields = {stored_name(field.name): getattr(self, field.name) for field in dataclasses.fields(self)}
        return fields | {"log_weights": self._weighed}

    def to_arviz(self) -> "InferenceData":
        """The samples as one chain, by site or column name, with `lost` among the sample statistics.

        ArviZ keeps the names `chain` and `draw` for itself, and takes no "/". So those two get a "_" at the end, and a
        "/" becomes ".".
        """
        arviz, tree = checks.optional("arviz", "to_arviz"), self.tree
        if self.tree_layout is None and self.columns:
            tree = dict(zip(self.columns, self.positions.T, strict=True))
        name_of, leaves = functools.partial(keystr, simple=True, separator="."), jax.tree.flatten_with_path(tree)[0]
        posterior: dict[str, np.ndarray] = {}
        names = [name_of(path) or "x" for path, _ in leaves]
        for given, (_, leaf) in zip(names, leaves, strict=True):
            name = given.replace("/", ".")
            while name in ("chain", "draw", *posterior) or (name != given and name in names):
                name += "_"
            posterior[name] = np.asarray(leaf)[None]
        groups = {"posterior": posterior, "sample_stats": {"lost": np.asarray(self.lost)[None]}}
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)

    @property
    def tree(self) -> Tree:
        """The positions as the target's `like`, or by site name, with n in front of each leaf. Else `positions`."""
        if self.tree_layout is None:
            return self.positions
        tree, finish = unflattened(self.tree_layout, self.positions), getattr(self.tree_layout, "finish", None)
        return tree if finish is None else finish(tree)
