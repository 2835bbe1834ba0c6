"""`from_log_density`: a table in up to three dimensions, and a checked fit above that."""

from collections.abc import Callable, Mapping

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from activejax.base import checks
from activejax.base.parameter_trees import Layout, column_names
from activejax.base.pytree import Tree, replace
from activejax.base.shapes import Flags, Ranges
from activejax.densities.target import Target
from activejax.sources.domain import Domain
from activejax.sources.functions import Problem, understood

_MOST_AXES = 4096  # the fit holds dense matrices, and its time grows as their size


def from_log_density(
    fn: Callable[[Tree], ArrayLike],
    dim: int | None = None,
    *,
    like: Tree = None,
    bounds: Ranges | None = None,
    support: Ranges | None = None,
    periodic: Flags = False,
    starts: ArrayLike | None = None,
    coordinates: str = "auto",
    batched: bool = False,
    key: Array | None = None,
    progress: bool = False,
) -> Target:
    """A target from any unnormalised log-density.

    In 1 to 3 dimensions the density is tabulated and blurred numerically. Above that, a Gaussian mixture is
    fitted and checked against `fn` by importance sampling: see the target's `diagnostics` and `log_evidence`.

    Args:
        fn: `fn(x)` for one point of shape (dim,). Outside its support it may be -inf or NaN. In up to 20
            dimensions it may use NumPy, SciPy and `if`; above, JAX must be able to trace it.
            The `log_prob` of a NumPyro or Distrax distribution works as it is.
        dim: the number of dimensions.
        like: in place of `dim`, an example of the tree that `fn` takes, such as a dict. Results then have a `tree`.
        bounds: a (low, high) pair per axis. The density is taken to lie inside. Found by a search if not given.
        support: the same for the density's own limits, which may be infinite. With a dict as `like`, it may be a
            dict of pairs. Flat limits are also found unaided.
        periodic: one flag, or one for each axis. The period is given by `bounds`, or is that of an angle.
        starts: points (k, dim) from which the search also sets out, such as narrow modes that you know of.
        coordinates: "auto" lets particles move in easier coordinates, which the target's repr names.
            "physical" forbids that, as `calibrate` and `export` need.
        batched: `fn` takes points (n, dim) and returns (n,).
        key: a JAX random key for the search. Fixed by default.
        progress: show progress bars.

    Examples:
        >>> target = aj.from_log_density(lambda x: -x @ x / 2, dim=4)
        >>> round(target.log_evidence, 1)  # 2 log 2π
        3.7
    """
    layout = None if like is None else Layout.like(like)
    if layout is None and dim is None:
        given = bounds if bounds is not None else support
        if given is None or isinstance(given, Mapping):
            raise ValueError("Give dim, the number of dimensions, or like, an example of what the function takes.")
        dim = checks.ranges("bounds" if bounds is not None else "support", given, None, finite=False).shape[1]
    names = None if layout is None else column_names(layout)
    if names is not None and dim not in (None, len(names)):
        raise ValueError(f"like holds {len(names)} numbers, and dim is {dim}. Leave out dim.")
    dim = checks.count("dim", dim if names is None else len(names), most=_MOST_AXES)
    domain = Domain.of(dim, _by_axis(bounds, names), _by_axis(support, names), _by_axis(periodic, names, False))
    starts = np.atleast_2d(checks.parameter_array("starts", np.empty((0, dim)) if starts is None else starts))
    if starts.shape[1:] != (dim,):
        raise ValueError(f"starts must have shape (k, {dim}), one row a point, not {starts.shape}.")
    problem = Problem(understood(fn, dim, layout, batched), domain, starts, allows_maps(coordinates))
    if len(starts) and not (problem.function.within(domain)(starts) > -np.inf).any():
        raise ValueError("The density is zero at all of the starts. Give points inside its support.")
    return target_of(problem, layout, key, progress)


def _by_axis(value: object, names: tuple[str, ...] | None, default: object = None) -> object:
    """A dict by the names at the top of a tree, as a list by axis."""
    if not isinstance(value, Mapping) or names is None:
        return value
    tops = [name.partition("[")[0].partition(".")[0] for name in names]
    given = {checks.choice("parameter", str(name), dict.fromkeys(tops)): entry for name, entry in value.items()}
    return [given.get(top, default) for top in tops]


def allows_maps(coordinates: object) -> bool:
    return checks.choice("value of coordinates", coordinates, ("auto", "physical")) == "auto"


def target_of(problem: Problem, layout: Layout | None, key: Array | None, progress: bool) -> Target:
    if is_high := len(problem.domain.low) > 3:
        from activejax.sources.fitting.surrogate import fit_log_density as surrogate
    else:
        from activejax.sources.tabulation.tabulate import tabulate as surrogate
    target = surrogate(problem, np.random.default_rng(0) if key is None else checks.host_generator(key), progress)
    if not is_high and target.own_map is not None and not target.own_map.is_physical:
        checks.warn(
            f"This density is hard to resolve as it stands, so particles move in other coordinates "
            f"({', '.join(target.own_map.describe())}), and τ and D belong to those. Samples come back in yours. "
            'For real space, pass coordinates="physical".'
        )
    return target if layout is None else replace(target, tree_layout=layout, columns=column_names(layout))
