"""`from_numpyro`: the posterior of a NumPyro model."""

import functools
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
from activejax.base.pytree import Tree, is_traced, replace
from activejax.base.shapes import Values
from activejax.densities.target import Target
from activejax.sources.domain import Domain
from activejax.sources.functions import Problem, in_chart, understood
from activejax.sources.log_density import allows_maps, target_of

Keywords = dict[str, object]
_FREE = " (unconstrained)"
_SPARSE = 0.7  # a share p with P(p < ε) ∝ ε^a is sparse if a is less. Then float32 rounds over 10⁻⁵ of the mass to zero


class _Site(NamedTuple):
    shape: tuple[int, ...]
    free_shape: tuple[int, ...]  # once it is unconstrained
    is_simplex: bool
    limits: np.ndarray | None = None  # (2, *shape), if they are fixed and all there is to its constraint
    missing: np.ndarray | None = None  # under an obs_mask, which of the unconstrained entries are latent
    spare: float = 0.0  # the log-Jacobian that NumPyro counts for the other entries, which are held at zero
    is_sparse: bool = False  # whether a simplex is held as logits

    def is_shares(self) -> bool:
        return self.is_simplex and self.missing is None

    def is_free(self) -> bool:
        """Whether it takes NumPyro's own transform, and so the model, to get its value."""
        return not self.is_shares() and (self.limits is None or self.missing is not None)


def from_numpyro(model: Callable[..., object], *args: object, **kwargs: object) -> Target:
    """The posterior of the continuous latent sites of `model(*args, **kwargs)`. Results have a `tree` by site name.

    Positions hold the sites' values in the model's order, less the last share of a simplex. A sparse simplex is held
    as logits. A site with any other constraint than fixed limits or a simplex is held unconstrained, and such a
    target cannot be saved. Deterministic and reparameterised sites are in the `tree` too, until it goes to a file.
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
    sites, is_derived = _latent_sites(model, args, kwargs)
    problem, layout = _problem(model, args, kwargs, sites, is_free)
    if sparse := _sparse_sites(problem, sites):
        sites |= {name: replace(sites[name], is_sparse=True) for name in sparse}
        problem, layout = _problem(model, args, kwargs, sites, is_free)
    layout.needs_finish = any(site.is_free() for site in sites.values())
    if layout.needs_finish or is_derived:
        layout.finish = jax.jit(jax.vmap(functools.partial(_all_sites, model, args, kwargs, sites)))
    return target_of(problem, layout, None, progress)


def _problem(
    model: Callable[..., object], args: tuple[object, ...], kwargs: Keywords, sites: dict[str, _Site], is_free: bool
) -> tuple[Problem, Layout]:
    from numpyro.infer.util import potential_energy

    nodes: dict[str, Node] = {}
    limits: list[tuple[float, float]] = []
    sticks: list[int] = []
    for name, site in sites.items():
        if site.is_free():
            shape = site.free_shape if site.missing is None else (int(site.missing.sum()),)
            nodes[name + _FREE], limits = {"shape": shape}, limits + [(-np.inf, np.inf)] * math.prod(shape)
        elif site.is_sparse:
            nodes[name], limits = {"sticks": site.shape}, limits + [(-np.inf, np.inf)] * math.prod(site.free_shape)
        elif site.limits is None:
            nodes[name], rows = {"simplex": site.shape}, math.prod(site.shape[:-1])
            limits += [(0.0, 1.0)] * (rows * (site.shape[-1] - 1))
            sticks += np.repeat(max(sticks, default=-1) + 1 + np.arange(rows), site.shape[-1] - 1).tolist()
        else:
            nodes[name], limits = {"shape": site.shape}, limits + site.limits.reshape(2, -1).T.tolist()
        sticks += [-1] * (len(limits) - len(sticks))
    layout = Layout(json.dumps({"dict": nodes}))

    def log_density(tree: dict[str, Array]) -> Array:
        given, free = _split(model, sites, tree)
        # The Jacobian of stick-breaking in logits is the product of all the shares.
        stretches = (jnp.log(tree[name]).sum() if site.is_sparse else -site.spare for name, site in sites.items())
        return sum(stretches) - potential_energy(given, args, kwargs, free)

    domain = replace(Domain.of(len(limits), support=limits), sticks=np.array(sticks))
    function = understood(log_density, len(limits), layout, False)
    return Problem(function, domain, np.empty((0, len(limits))), is_free), layout


def _split(
    model: Callable[..., object], sites: dict[str, _Site], tree: dict[str, Array]
) -> tuple[Any, dict[str, Array]]:
    """The model with the sites that positions hold as they are; and the others, as NumPyro's samplers have them."""
    from numpyro import handlers

    free = {name: tree[name + _FREE] for name, site in sites.items() if site.is_free()}
    for name, values in free.items():
        if (missing := sites[name].missing) is not None:
            zeros = jnp.zeros(missing.shape)
            free[name] = zeros.at[np.nonzero(missing)].set(values) if missing.ndim else zeros + values.sum()
    return handlers.substitute(model, {name: tree[name] for name in sites.keys() - free.keys()}), free


def _all_sites(
    model: Callable[..., object], args: tuple[object, ...], kwargs: Keywords, sites: dict[str, _Site], tree: Tree
) -> dict[str, Array]:
    from numpyro.infer.util import constrain_fn

    given, free = _split(model, sites, tree)
    held = {name: tree[name] for name in sites.keys() - free.keys()}
    return held | constrain_fn(given, args, kwargs, free, return_deterministic=True)


def _sparse_sites(problem: Problem, sites: dict[str, _Site]) -> list[str]:
    """Simplexes whose last share piles up at zero, where one minus the sum of the others cannot resolve it."""
    domain, sparse = problem.domain, []
    names = [name for name, site in sites.items() if site.is_shares() for _ in range(math.prod(site.shape[:-1]))]
    density = in_chart(problem.function.on_host, domain.unconstraining())
    for stick, name in enumerate(names):
        near, nearer = np.tile(np.random.default_rng(0).standard_normal((16, len(domain.low))), (2, 1, 1))
        last = np.flatnonzero(domain.sticks == stick)[-1:]
        near[:, last], nearer[:, last] = 10.0, 11.0  # logits, which leave about e⁻¹⁰ and e⁻¹¹ of the stick
        with np.errstate(invalid="ignore"):
            if len(last) and (density(near) - density(nearer) < _SPARSE).any():
                sparse.append(name)
    return sparse


def _latent_sites(
    model: Callable[..., object], args: tuple[object, ...], kwargs: Keywords
) -> tuple[dict[str, _Site], bool]:
    """And whether any site is derived. In the trace, all that depends on a latent value depends on one variable."""
    from numpyro import handlers
    from numpyro.distributions import biject_to

    sites: dict[str, _Site] = {}
    kinds: set[str] = set()
    events: dict[str, int] = {}  # the axes of a site that its mask does not have

    def value_of(variable: Array | float, site: dict[str, Any]) -> Array | None:
        name = site["name"]
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(f"The plate {name!r} is subsampled. Leave out its subsample_size, to use all the data")
        if site["type"] != "sample" or site["value"] is not None:
            return None
        if site["fn"].support.is_discrete:
            raise ValueError(f"The latent site {name!r} is discrete. Sum it out, as MixtureSameFamily does")
        transform = biject_to(site["fn"].support)
        return transform(jnp.full(transform.inverse_shape(site["fn"].shape(site["kwargs"]["sample_shape"])), variable))

    def traced(variable: Array | float) -> dict[tuple[str, str], Values]:
        started = handlers.substitute(handlers.seed(model, 0), substitute_fn=functools.partial(value_of, variable))
        facts = {}
        for name, site in handlers.trace(started).get_trace(*args, **kwargs).items():
            kinds.add(site["type"])
            if site["type"] != "sample" or site["is_observed"]:
                continue
            shape, inner, transform = jnp.shape(site["value"]), site["fn"].support, biject_to(site["fn"].support)
            while hasattr(inner, "base_constraint"):
                inner = inner.base_constraint
            kind, free_shape = type(inner).__name__, transform.inverse_shape(shape)
            sites[name] = _Site(shape, free_shape, kind == "_Simplex")
            if not inner.event_dim and (kind == "_Real" or {"lower_bound", "upper_bound"} & set(dir(inner))):
                facts[name, "low"] = getattr(inner, "lower_bound", -np.inf)
                facts[name, "high"] = getattr(inner, "upper_bound", np.inf)
            if name.endswith("_unobserved") and hasattr(site["fn"], "_mask"):  # what obs_mask makes
                zeros, events[name] = jnp.zeros(free_shape), len(free_shape) - len(site["fn"].batch_shape)
                stretches = transform.log_abs_det_jacobian(zeros, transform(zeros))
                facts[name, "missing"] = site["fn"]._mask
                facts[name, "stretches"] = stretches.reshape(*site["fn"].batch_shape, -1).sum(axis=-1)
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
            mask = np.asarray(facts[name, "missing"])
            missing = np.broadcast_to(mask[..., *[None] * events[name]], site.free_shape)
            site = replace(site, missing=missing, spare=float(np.sum(facts.get((name, "stretches"), 0) * ~mask)))
        sites[name] = site
    return sites, "deterministic" in kinds
