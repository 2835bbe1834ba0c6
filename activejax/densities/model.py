"""One wrapper for plain functions, Flax NNX modules and Linen modules, with the weights as leaves."""

import inspect
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from activejax.base import checks
from activejax.base.compiling import jit_for
from activejax.base.pytree import Tree, as_arrays, float_type, pytree, replace, static
from activejax.base.shapes import Values
from activejax.storage.registry import holds_code, stored

_KINKED = {"relu", "relu6", "leaky_relu", "hard_tanh", "hard_sigmoid", "hard_silu", "elu", "selu", "celu"}
_SMOOTH = {"softplus", "logaddexp", "log_sigmoid", "_logaddexp"}
_STANDARDISING = {
    "add",
    "broadcast_in_dim",
    "reshape",
    "convert_element_type",
    "squeeze",
}  # from a variance to its root
_PROBES, _PROBE_TOLERANCE = 4, 5e-3  # points, and a relative gap that rounding on another device does not reach
_TEN_BITS = 2.0**-11  # the rounding of a GPU's usual products
_ROUNDINGS, _MOST_ROUNDINGS = 4, 2  # trials of that; and times the greatest change in them, which it may explain
Named = dict[str, Values]  # leaves by their path
Nesting = tuple[tuple[str, ...], Any]  # those paths, and the tree that they came from
Inputs = tuple[Array, ...]
BATCH = "activejax-batch"  # the name of the vmap over a training batch, whose statistics batch norm takes
_FLAGS = {"train": True, "training": True, "is_training": True, "deterministic": False, "use_running_average": False}


def _mode(callee: Callable[..., object], is_training: bool) -> dict[str, bool]:
    """The keywords by which this callable is told whether it is in training."""
    try:
        names = list(inspect.signature(callee).parameters)[2:]
    except (TypeError, ValueError):
        names = []
    return {name: is_training == value for name, value in _FLAGS.items() if name in names}


# Each of these gives the output, and the fixed state as the call left it.
class _Function(NamedTuple):
    fn: Callable[..., Array]

    def __call__(self, weights: Named, fixed: Named, inputs: Inputs, key: Array | None) -> tuple[Array, Named]:
        return self.fn(*inputs), fixed


class _Closure(NamedTuple):
    """A function whose weights are the traced values that it closed over."""

    fn: Callable[..., Array]

    def __call__(self, weights: Named, fixed: Named, inputs: Inputs, key: Array | None) -> tuple[Array, Named]:
        return self.fn(*inputs, *(weights[str(number)] for number in range(len(weights)))), fixed


def _in_mode(module: Any, is_training: bool) -> tuple[Any, dict[str, bool]]:
    """A Linen module may keep its flag as a field, or take it in the call."""
    fields = {name: is_training == value for name, value in _FLAGS.items() if isinstance(vars(module).get(name), bool)}
    return module.clone(**fields) if fields else module, _mode(module.__call__, is_training)


class _Linen(NamedTuple):
    module: Any
    layouts: tuple[Nesting, Nesting]

    def __call__(self, weights: Named, fixed: Named, inputs: Inputs, key: Array | None) -> tuple[Array, Named]:
        from flax import linen

        def across_the_batch(call: Any, args: Any, kwargs: Any, context: Any) -> Any:
            if isinstance(context.module, linen.BatchNorm) and context.method_name == "__call__":
                object.__setattr__(context.module, "axis_name", BATCH)
                kwargs = {} if kwargs.get("mask") is None else {"mask": kwargs["mask"]}
                object.__setattr__(context.module, "use_running_average", key is None)
                return call(args[0], **kwargs)
            return call(*args, **kwargs)

        (module, mode), rest = _in_mode(self.module, key is not None), _nested(fixed, self.layouts[1])
        seed = jax.random.key(0) if key is None else key
        rngs = {"dropout": seed, "params": jax.random.fold_in(seed, 1)}  # which any other stream falls back on
        variables = {"params": _nested(weights, self.layouts[0]), **rest}
        mutable = [] if key is None else ["batch_stats"]
        with linen.intercept_methods(across_the_batch):
            output, changed = module.apply(variables, *inputs, **mode, rngs=rngs, mutable=mutable)
        return output, _flat({**rest, **changed})[0]


class _NNX(NamedTuple):
    graphs: tuple[Any, Any]  # for evaluation and for training
    layouts: tuple[Nesting, Nesting]
    random_layout: Any
    random_leaves: tuple[tuple[bool, tuple[int, ...]], ...]  # whether each is a key, and its shape

    def __call__(self, weights: Named, fixed: Named, inputs: Inputs, key: Array | None) -> tuple[Array, Named]:
        from flax import nnx

        # Random state is made anew in each call, so there is none to carry around or to save.
        seed = jax.random.key(0) if key is None else key
        leaves = [
            jax.random.split(jax.random.fold_in(seed, index), shape) if is_key else jnp.zeros(shape, np.uint32)
            for index, (is_key, shape) in enumerate(self.random_leaves)
        ]
        states = _nested(weights, self.layouts[0]), _nested(fixed, self.layouts[1])
        module = nnx.merge(self.graphs[key is not None], *states, self.random_layout.unflatten(leaves))
        output = module(*inputs, **_mode(module.__call__, key is not None))
        return output, _flat(nnx.state(module, nnx.Param, nnx.RngState, ...)[2])[0] if fixed else fixed


def _flat(tree: Tree) -> tuple[Named, Nesting]:
    """Leaves by a name such as "layers/0/kernel", and what `_nested` needs to put them back."""
    pairs, structure = jax.tree.flatten_with_path(tree)
    parts = ([str(getattr(part, "key", getattr(part, "idx", ""))) for part in path] for path, _ in pairs)
    names = tuple("/".join(path).rstrip("/") for path in parts)
    if len(set(names)) < len(names):
        raise ValueError("The module keeps its weights in containers of its own. Wrap its call in a function.")
    return {name: leaf for name, (_, leaf) in zip(names, pairs, strict=True)}, (names, structure)


def _nested(leaves: Named, layout: Nesting) -> Tree:
    return layout[1].unflatten([leaves[name] for name in layout[0]])


@stored("model")
@pytree
class Model:
    """A function of one point and one scalar."""

    weights: Named  # trainable
    fixed: Named
    call: _Function | _Closure | _Linen | _NNX = static()
    recipe: str | None = static()  # JSON that rebuilds a built-in network; None for a user's
    wants_batch: bool = static(default=False)
    conditions: int = static(default=0)  # the length of the vector that it takes as a third argument
    shape: tuple[int, ...] | None = static(default=None)  # of a point, if it does not take it flat
    dim: int | None = static(default=None)

    def __call__(self, x: Array, level: Array, key: Array | None = None, condition: Array | None = None) -> Array:
        """With a key it is in training, and must be under a vmap named `BATCH`."""
        return self.with_state(x, level, key, condition)[0]

    def with_state(self, x: Array, level: Array, key: Array | None, condition: Array | None) -> tuple[Array, Named]:
        inputs: Inputs = (x.reshape(self.shape or x.shape), level)
        if self.conditions:
            inputs += (jnp.zeros(self.conditions, x.dtype) if condition is None else condition,)
        inputs = tuple(part[None] for part in inputs) if self.wants_batch else inputs
        output, fixed = self.call(self.weights, self.fixed, inputs, key)
        output = jnp.asarray(output, x.dtype)[0 if self.wants_batch else ...]
        return output.ravel() if output.shape == self.shape else output, fixed

    def params(self) -> Named:
        return {name: jnp.asarray(weight) for name, weight in self.weights.items()}

    def with_params(self, params: Named) -> "Model":
        shapes = jax.tree.map(np.shape, self.weights)
        if not isinstance(params, Mapping) or jax.tree.map(np.shape, dict(params)) != shapes:
            raise ValueError("params must have the names and the shapes of the model's own params.")
        return replace(self, weights=dict(params))

    def with_closure_as_weights(self) -> "Model":
        """If it is a function that closes over values which are being differentiated."""
        point, level = np.ones(self.dim or 1, float_type()), float_type().type(1)
        fn, constants = jax.closure_convert(lambda x, level: self(x, level), point, level)
        weights = {str(number): constant for number, constant in enumerate(constants)}
        return Model(weights, {}, _Closure(fn), None, dim=self.dim) if weights else self

    def probed(self, disturbed: Callable[[Values], Values] = lambda exact: exact) -> np.ndarray:
        """Its outputs at a few fixed points, by which a file tells one architecture from another."""
        points = np.random.RandomState(0).standard_normal((_PROBES, self.dim or 1))
        given = jax.tree.map(disturbed, (self, points, np.linspace(0.2, 0.9, _PROBES)))
        with jax.default_matmul_precision("highest"):
            return np.asarray(jit_for(0, _at_each)(*as_arrays(given)), np.float32)

    def matches(self, probe: np.ndarray) -> bool:
        """Either side may have rounded its products to ten bits, which Fourier features magnify many times."""
        own, generator = self.probed(), np.random.default_rng(0)

        def rounded(leaf: Values) -> Values:
            is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
            return leaf * (1 + _TEN_BITS * generator.choice([-1, 1], leaf.shape)) if is_float else leaf

        beyond = np.abs(own - probe).max() - _PROBE_TOLERANCE * np.abs(probe).max()
        changes = (np.abs(self.probed(rounded) - own).max() for _ in range(_ROUNDINGS))
        return not (beyond > 0 and beyond > _MOST_ROUNDINGS * max(changes))

    def has_statistics(self) -> bool:
        return any(name.rpartition("/")[2] == "mean" for name in self.fixed)

    def to_stored(self) -> dict[str, object]:
        if isinstance(self.call, _Function | _Closure):
            raise holds_code()
        sizes = {"wants_batch": self.wants_batch, "conditions": self.conditions, "shape": self.shape}
        probe = self.probed() if self.recipe is None else None
        return {"network": self.recipe, **sizes, "weights": self.weights, "fixed": self.fixed, "probe": probe}

    @staticmethod
    def from_stored(fields: dict[str, Any], dim: int, network: Any) -> "Model":
        shape, weights, fixed = fields.get("shape"), fields["weights"], fields["fixed"]
        if fields["network"] is not None:
            from activejax.networks.recipes import from_recipe

            network = from_recipe(fields["network"])
        elif network is None:
            cure = "Pass an instance of it: activejax.load(path, network=MyNetwork(...))."
            raise ValueError(f"This file holds the weights of a custom network, but not its code. {cure}")
        sizes = shape or (dim,), fields["wants_batch"], fields.get("conditions", 0)
        model = initialised(network, jax.random.key(0), *sizes)
        if jax.tree.map(np.shape, (model.weights, model.fixed)) != jax.tree.map(np.shape, (weights, fixed)):
            raise ValueError("The network's weights differ in name or shape from the file's. Build it as it was.")
        model, probe = replace(model, weights=weights, fixed=fixed, shape=shape, dim=dim), fields.get("probe")
        if probe is not None and not model.matches(probe):
            raise ValueError(
                "With the file's weights, this network gives other outputs than the saved one did. Build it as it "
                "was, with the same activations and options."
            )
        return model

    def _traced(self, dim: int) -> Any:
        return jax.make_jaxpr(lambda x, level: self(x, level))(np.ones(dim, float_type()), float_type().type(1))

    def is_smooth(self, dim: int) -> bool:
        return not any(_kinks(self._traced(dim)))

    def widest_layer(self, dim: int) -> int:
        """In floats, among the arrays that depend on the point."""
        jaxpr = self._traced(dim)
        reached = {jaxpr.invars[0]}
        for equation in jaxpr.eqns:
            if any(not hasattr(term, "val") and term in reached for term in equation.invars):
                reached |= set(equation.outvars)
        return max(getattr(term.aval, "size", 1) for term in reached)


def _at_each(model: Model, points: Array, levels: Array) -> Array:
    return jax.vmap(model)(points, levels)


def initialised(network: Any, key: Array, shape: tuple[int, ...], wants_batch: bool, conditions: int) -> Model:
    variables, batch = None, (1,) * wants_batch
    if _is_linen(network) and network.scope is None:
        module, mode = _in_mode(network, False)
        shapes = [(*batch, *shape), batch, (*batch, conditions)][: 3 if conditions else 2]
        try:
            variables = module.init(key, *map(jnp.zeros, shapes), **mode)
        except Exception as error:
            raise ValueError(f"The Linen module cannot be called on a point and a noise level: {error}") from error
    return replace(as_model(network, variables), wants_batch=wants_batch, conditions=conditions)


def checked_model(
    build: Callable[[bool], Model], dim: int, *, may_be_energy: bool = False, batch_first: bool = False
) -> tuple[Model, bool]:
    """The model from `build(wants_batch)` that gives a vector for a point, and whether it gives an energy instead."""
    errors = []
    for wants_batch in (batch_first, not batch_first):
        try:
            model = replace(build(wants_batch), wants_batch=wants_batch, dim=dim)
            shape = checks.output_shape("the model", model.__call__, (dim,), ())
        except ValueError as error:
            errors.append(error)
            continue
        if shape == (dim,) or (may_be_energy and shape == ()):
            return model, shape == ()
        other = ", or a scalar energy," if may_be_energy else ""
        errors.append(ValueError(f"The model must return shape ({dim},){other} for one point, not {shape}."))
    raise errors[0]


def _is_linen(model: object) -> bool:
    return "flax.linen" in sys.modules and isinstance(model, sys.modules["flax.linen"].Module)


def as_model(model: Any, variables: Tree = None) -> Model:
    if isinstance(model, type):
        raise ValueError(f"{model.__name__} is a class. Pass an instance of it.")
    if _is_linen(model):
        if variables is None and model.scope is None:
            raise ValueError("A Linen module needs its weights: pass variables=..., or module.bind(variables).")
        module, variables = model.unbind() if variables is None else (model, variables)
        if "params" not in variables:
            raise ValueError('variables must be what module.init returns: a mapping that holds "params".')
        weights, first = _flat(variables["params"])
        fixed, second = _flat({name: value for name, value in variables.items() if name != "params"})
        return Model(weights, fixed, _Linen(module, (first, second)), None)
    if variables is not None:
        raise ValueError("variables is only for a Linen module. Leave it out.")
    if "flax.nnx" in sys.modules and isinstance(model, sys.modules["flax.nnx"].Module):
        return _from_nnx(model)
    if not callable(model):
        raise ValueError(f"The model must be a function, or a Flax or PyTorch module, not {type(model).__name__}.")
    # A new function each time, so that code compiled for weights that it once closed over is not used again.
    return Model({}, {}, _Function(lambda x, level: model(x, level, **_mode(model, False))), None)


def _from_nnx(module: Any) -> Model:
    from flax import nnx

    copy = nnx.clone(module)
    copy.train()
    copy.set_attributes(nnx.BatchNorm, axis_name=BATCH, raise_if_not_found=False)
    training = nnx.graphdef(copy)
    copy.eval()
    evaluation, *states = nnx.split(copy, nnx.Param, nnx.RngState, ...)
    params, random, rest = states
    (weights, first), (fixed, second) = _flat(params), _flat(rest)
    leaves, layout = jax.tree.flatten(random)
    kinds = tuple((bool(jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)), leaf.shape) for leaf in leaves)
    built_in = type(module).__module__.startswith("activejax.networks.")
    call = _NNX((evaluation, training), (first, second), layout, kinds)
    return Model(weights, fixed, call, module._recipe if built_in else None)


def _kinks(jaxpr: Any) -> Iterator[bool]:
    for equation in jaxpr.eqns:
        name = equation.params.get("name", "")
        if name in _SMOOTH:
            continue
        zero = any(np.ndim(value := getattr(term, "val", 1)) == 0 and value == 0 for term in equation.invars)
        is_ramp = equation.primitive.name == "max" and zero and equation.outvars[0].aval.size > 1
        yield name in _KINKED or (is_ramp and not _is_variance(equation.outvars[0], jaxpr))
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from _kinks(inner)


def _is_variance(value: Any, jaxpr: Any) -> bool:
    """Whether it only goes under a root. A normalising layer keeps rounding from making its variance negative."""
    users = [equation for equation in jaxpr.eqns if any(term is value for term in equation.invars)]
    names = [equation.primitive.name for equation in users]
    return bool(users) and all(
        name in ("rsqrt", "sqrt") or (name in _STANDARDISING and _is_variance(equation.outvars[0], jaxpr))
        for name, equation in zip(names, users, strict=True)
    )
