"""What a run returns."""

from typing import Any

from activejax.base.layouts import unflattened
from activejax.base.pytree import pytree, static
from activejax.storage.registry import Saveable, stored


@stored("result")
@pytree
class Result(Saveable):
    """The particles at the end of a run, and on the way if snapshots were asked for.

    Attributes:
        positions: shape (n, dim), in the target's units. Lost particles stay where they ended, NaN included.
        lost: shape (n,), True for particles that diverged or left the region where the target is known.
        T: the duration of the run.
        times: shape (m,), the time of each snapshot since the start; or None.
        snapshots: shape (m, n, dim), the positions at those times; or None.
        velocities: shape (m, n, dim), the self-propulsion at those times (zero for the white-noise
            baselines); or None.
        steps: the number of integration steps.
        score_calls: evaluations of the target's score for one sample. A JVP counts as two, and a look-up in a grid of
            the score as one. None in a result that an earlier release saved.
        method: the method's name.
        columns: the names of the axes, or None.
        drive: how many times faster than free particles spread the cloud was made to shrink. 1 for the target's other
            force laws, and None for all else.
        force_over_thrust: the greatest r.m.s. force of the run over the r.m.s. self-propulsion; or None.
        crowding: for a replay with a `diameter`, that and the greatest `area_fraction`; and if the file knows its
            target, the `total_variation`, the same for `uncrowded` particles, and the `cost`, their difference.
    """

    positions: Any
    lost: Any
    T: Any
    times: Any
    snapshots: Any
    velocities: Any
    steps: int = static()
    method: str = static()
    columns: tuple[str, ...] | None = static()
    drive: Any = None
    force_over_thrust: Any = None
    crowding: dict[str, float] | None = None
    _box: Any = None  # (2, dim) the corners of the chamber, if there is one
    _circles: Any = None  # the periodic axes, as in an `Extent`
    _layout: str | None = static(default=None)
    score_calls: int | None = static(default=None)

    @property
    def tree(self) -> Any:
        """The positions as the target's `like`, or by site name, with n in front of each leaf. Else `positions`."""
        if self._layout is None:
            return self.positions
        tree, finish = unflattened(self._layout, self.positions), getattr(self._layout, "finish", None)
        return tree if finish is None else finish(tree)
