"""`from_numpyro`: the posterior of a NumPyro model."""

import json
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from activejax.base.layouts import Layout, column_names
from activejax.densities.target import Target
from activejax.sources.domain import Domain
from activejax.sources.functions import understood
from activejax.sources.log_density import target_of

_FREE = " (unconstrained)"


def from_numpyro(model: Callable[..., Any], *args: Any, **kwargs: Any) -> Target:
    """The posterior of the continuous latent sites of `model(*args, **kwargs)`. Results have a `tree` by site name.

    Positions hold the sites' values in the model's order, less the last share of a simplex. A site with any other
    constraint than fixed limits or a simplex is held unconstrained there, and such a target cannot be saved.
    """
    return posterior(model, args, kwargs, is_free=True, progress=False)


def posterior(model: Any, args: Any, kwargs: Any, is_free: bool, progress: bool) -> Target:
    try:
        from numpyro import handlers
        from numpyro.distributions import biject_to
        from numpyro.infer import init_to_uniform
        from numpyro.infer.util import log_density
    except ImportError:
        raise ValueError("from_numpyro needs NumPyro. Install it: pip install numpyro") from None

    def latent_sites(seed: int) -> dict[str, Any]:
        started = handlers.substitute(handlers.seed(model, seed), substitute_fn=init_to_uniform)
        try:
            sites = handlers.trace(started).get_trace(*args, **kwargs)
        except Exception as error:
            raise ValueError(f"The model fails with {type(error).__name__}: {error}. Check its arguments.") from error
        return {name: site for name, site in sites.items() if site["type"] == "sample" and not site["is_observed"]}

    sites, again = latent_sites(0), latent_sites(1)
    if discrete := [name for name, site in sites.items() if site["fn"].support.is_discrete]:
        raise ValueError(f"The latent sites {discrete} are discrete. Sum them out, as MixtureSameFamily does.")
    if not sites:
        raise ValueError("The model has no latent site. Check that not all of them are observed.")
    nodes: dict[str, Any] = {}
    limits: list[tuple[float, float]] = []
    sticks: list[int] = []
    for name, site in sites.items():
        shape, support = np.shape(site["value"]), site["fn"].support
        ends, other = (_limits(either["fn"].support, shape) for either in (site, again[name]))
        if type(_innermost(support)).__name__ == "_Simplex":
            nodes[name], rows = {"simplex": shape}, int(np.prod(shape[:-1]))
            limits += [(0.0, 1.0)] * (rows * (shape[-1] - 1))
            sticks += np.repeat(max(sticks, default=-1) + 1 + np.arange(rows), shape[-1] - 1).tolist()
        elif ends is not None and ends == other:
            nodes[name], limits, sticks = {"shape": shape}, limits + ends, sticks + [-1] * len(ends)
        else:
            shape = biject_to(support).inverse_shape(shape)
            size = int(np.prod(shape))
            nodes[name + _FREE], sticks = {"shape": shape}, sticks + [-1] * size
            limits += [(-np.inf, np.inf)] * size
    layout = Layout(json.dumps({"dict": nodes}))

    def evaluated(tree: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        log_stretches = []

        def value_of(site: dict[str, Any]) -> Any:
            if site["name"] + _FREE not in tree or site["type"] != "sample":
                return tree.get(site["name"]) if site["type"] == "sample" else None
            free, transform = tree[site["name"] + _FREE], biject_to(site["fn"].support)
            log_stretches.append(jnp.sum(transform.log_abs_det_jacobian(free, transform(free))))
            return transform(free)

        value, trace = log_density(
            handlers.substitute(handlers.seed(model, 0), substitute_fn=value_of), args, kwargs, {}
        )
        return value + sum(log_stretches), {name: trace[name]["value"] for name in sites}

    if any(name.endswith(_FREE) for name in nodes):
        layout.finish = jax.vmap(lambda tree: evaluated(tree)[1])
    dim = len(column_names(layout))
    domain = Domain.of(dim, support=limits)._replace(sticks=np.array(sticks))
    return target_of(
        understood(lambda tree: evaluated(tree)[0], dim, layout, False), domain, layout, is_free, None, progress
    )


def _innermost(support: Any) -> Any:
    return _innermost(support.base_constraint) if hasattr(support, "base_constraint") else support


def _limits(support: Any, shape: tuple[int, ...]) -> list[tuple[float, float]] | None:
    """For each number of a site, if that is all there is to its constraint."""
    support = _innermost(support)
    if support.event_dim or not (
        type(support).__name__ == "_Real" or {"lower_bound", "upper_bound"} & set(dir(support))
    ):
        return None
    ends = (getattr(support, name, default) for name, default in (("lower_bound", -np.inf), ("upper_bound", np.inf)))
    return list(zip(*(np.broadcast_to(np.asarray(end, float), shape).ravel().tolist() for end in ends), strict=True))
