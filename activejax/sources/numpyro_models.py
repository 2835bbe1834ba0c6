"""`from_numpyro`: the posterior of a NumPyro model."""

import inspect
import json
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from activejax.base import checks
from activejax.base.parameter_trees import Layout, Node
from activejax.base.pytree import is_traced, replace
from activejax.base.shapes import Values
from activejax.densities.target import Target
from activejax.sources.domain import Domain
from activejax.sources.functions import Problem, understood
from activejax.sources.log_density import allows_maps, target_of

Keywords = dict[str, object]
_FREE = " (unconstrained)"


class _Site(NamedTuple):
    shape: tuple[int, ...]
    free_shape: tuple[int, ...]  # once it is unconstrained
    is_simplex: bool
    limits: np.ndarray | None = None  # (2, *shape), if they are fixed and all there is to its constraint
    missing: np.ndarray | None = None  # under an obs_mask, which of the unconstrained entries are latent
    events: int = 0  # axes that such a mask does not have


def from_numpyro(model: Callable[..., object], *args: object, **kwargs: object) -> Target:
    """The posterior of the continuous latent sites of `model(*args, **kwargs)`. Results have a `tree` by site name.

    Positions hold the sites' values in the model's order, less the last share of a simplex. A site with any other
    constraint than fixed limits or a simplex is held unconstrained there, and such a target cannot be saved.
    `coordinates="physical"` is as in `from_log_density`, unless the model has an argument of that name.

    Args:
        model: a NumPyro model.
        *args, **kwargs: its arguments.
    """
    is_ours = callable(model) and "coordinates" not in inspect.signature(model).parameters
    coordinates = kwargs.pop("coordinates") if is_ours and isinstance(kwargs.get("coordinates"), str) else "auto"
    return posterior(model, args, kwargs, allows_maps(coordinates), progress=False)


def posterior(
    model: Callable[..., object], args: tuple[object, ...], kwargs: Keywords, is_free: bool, progress: bool
) -> Target:
    checks.optional("numpyro", "from_numpyro")
    from numpyro import handlers
    from numpyro.distributions import biject_to
    from numpyro.infer.util import log_density

    sites = _latent_sites(model, args, kwargs)
    nodes: dict[str, Node] = {}
    limits: list[tuple[float, float]] = []
    sticks: list[int] = []
    for name, site in sites.items():
        if site.is_simplex and site.missing is None:
            nodes[name], rows = {"simplex": site.shape}, math.prod(site.shape[:-1])
            limits += [(0.0, 1.0)] * (rows * (site.shape[-1] - 1))
            sticks += np.repeat(max(sticks, default=-1) + 1 + np.arange(rows), site.shape[-1] - 1).tolist()
        elif site.limits is not None and site.missing is None:
            nodes[name], limits = {"shape": site.shape}, limits + site.limits.reshape(2, -1).T.tolist()
        else:
            shape = site.free_shape if site.missing is None else (int(site.missing.sum()),)
            nodes[name + _FREE], limits = {"shape": shape}, limits + [(-np.inf, np.inf)] * math.prod(shape)
        sticks += [-1] * (len(limits) - len(sticks))
    layout = Layout(json.dumps({"dict": nodes}))

    def evaluated(tree: dict[str, Array]) -> tuple[Array, dict[str, Array]]:
        log_stretches = []

        def value_of(site: dict[str, Any]) -> Array | None:
            if site["name"] + _FREE not in tree or site["type"] != "sample":
                return tree.get(site["name"]) if site["type"] == "sample" else None
            free, transform = tree[site["name"] + _FREE], biject_to(site["fn"].support)
            if (missing := sites[site["name"]].missing) is not None:  # the other entries add a constant
                zeros = jnp.zeros(missing.shape)
                free = zeros.at[np.nonzero(missing)].set(free) if missing.ndim else zeros + free.sum()
                log_stretches.append(-jnp.sum(transform.log_abs_det_jacobian(zeros, transform(zeros))))
            log_stretches.append(jnp.sum(transform.log_abs_det_jacobian(free, transform(free))))
            return transform(free)

        value, trace = log_density(handlers.substitute(model, substitute_fn=value_of), args, kwargs, {})
        return value + sum(log_stretches), {name: trace[name]["value"] for name in sites}

    if any(name.endswith(_FREE) for name in nodes):
        layout.finish = jax.jit(jax.vmap(lambda tree: evaluated(tree)[1]))
    domain = replace(Domain.of(len(limits), support=limits), sticks=np.array(sticks))
    function = understood(lambda tree: evaluated(tree)[0], len(limits), layout, False)
    return target_of(Problem(function, domain, np.empty((0, len(limits))), is_free), layout, None, progress)


def _latent_sites(model: Callable[..., object], args: tuple[object, ...], kwargs: Keywords) -> dict[str, _Site]:
    """From one trace, in which all that depends on a latent value depends on a variable."""
    from numpyro import handlers
    from numpyro.distributions import biject_to

    sites: dict[str, _Site] = {}

    def traced(variable: Array | float) -> dict[tuple[str, str], Values]:
        facts = {}

        def value_of(site: dict[str, Any]) -> Array | None:
            name = site["name"]
            if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                raise ValueError(f"The plate {name!r} is subsampled. Leave out its subsample_size, to use all the data")
            if site["type"] != "sample" or site["value"] is not None:
                return None
            if site["fn"].support.is_discrete:
                raise ValueError(f"The latent site {name!r} is discrete. Sum it out, as MixtureSameFamily does")
            shape, inner = site["fn"].shape(site["kwargs"]["sample_shape"]), site["fn"].support
            transform = biject_to(inner)
            while hasattr(inner, "base_constraint"):
                inner = inner.base_constraint
            kind, free_shape = type(inner).__name__, transform.inverse_shape(shape)
            sites[name] = _Site(shape, free_shape, kind == "_Simplex")
            if not inner.event_dim and (kind == "_Real" or {"lower_bound", "upper_bound"} & set(dir(inner))):
                facts[name, "low"] = getattr(inner, "lower_bound", -np.inf)
                facts[name, "high"] = getattr(inner, "upper_bound", np.inf)
            if name.endswith("_unobserved") and hasattr(site["fn"], "_mask"):  # what obs_mask makes
                facts[name, "missing"] = site["fn"]._mask
                sites[name] = replace(sites[name], events=len(free_shape) - len(site["fn"].batch_shape))
            return transform(jnp.full(free_shape, variable))

        handlers.substitute(handlers.seed(model, 0), substitute_fn=value_of)(*args, **kwargs)
        plain.update({key: fact for key, fact in facts.items() if not is_traced(fact)})
        return {key: fact for key, fact in facts.items() if key not in plain}

    plain: dict[tuple[str, str], Values] = {}
    try:
        program, shapes = jax.make_jaxpr(traced, return_shape=True)(0.0)
    except Exception as error:
        raise ValueError(f"The model fails with {type(error).__name__}: {error}.") from error
    if not sites:
        raise ValueError("The model has no latent site. Check that not all of them are observed.")
    varying = set(map(id, program.invars))
    for equation in program.eqns:
        varying.update(map(id, equation.outvars) if varying & set(map(id, equation.invars)) else ())
    fixed = [key for key, var in zip(sorted(shapes), program.outvars, strict=True) if id(var) not in varying]
    constants = jax.jit(lambda: {key: fact for key, fact in traced(0.0).items() if key in fixed})
    facts = plain | (constants() if fixed else {})
    for name, site in sites.items():
        if {(name, "low"), (name, "high")} <= facts.keys():
            ends = [np.broadcast_to(facts[name, end], site.shape) for end in ("low", "high")]
            site = replace(site, limits=np.array(ends, float))
        if (name, "missing") in facts:
            mask = np.asarray(facts[name, "missing"])[..., *[None] * site.events]
            site = replace(site, missing=np.broadcast_to(mask, site.free_shape))
        sites[name] = site
    return sites
