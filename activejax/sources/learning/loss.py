"""`dsm_loss`: what `train` minimises, for a loop of the user's own."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from activejax.base import checks
from activejax.base.devices import DeviceMesh, device_mesh, gathered, mesh_of, on_each_device
from activejax.base.pytree import as_arrays, float_type, is_traced
from activejax.base.shapes import Points, Values
from activejax.densities.learned import Learned
from activejax.densities.target import Target
from activejax.sources.learning.continuing import checked_rows, condition_vectors
from activejax.sources.learning.objective import Examples, NoiseLevels, batch_loss


def dsm_loss(
    key: Array,
    model: Target,
    batch: Points,
    conditions: ArrayLike | None = None,
    *,
    noise_levels: NoiseLevels | None = None,
) -> Array:
    """The denoising score matching loss of a batch, as a scalar. It works under `jit` and `grad`.

    Each row gets one noise level, and a pair of opposite noises. So 256 rows match `train`'s `batch_size` of 512.
    On a mesh the devices share the work. The loss is the same, except that batch norm sees one device's rows.

    Args:
        key: a JAX random key. Take a new one for each step.
        model: from `train`, with `steps=0` for an untrained one. `with_params` gives it other weights.
        batch: rows (n, dim), or images, in the data's own units. Categories are their codes, unless it is a table.
        conditions: one for each row, if the model was made with conditions.
        noise_levels: as for `train`.

    Examples:
        >>> key, rows = jax.random.key(0), np.random.default_rng(0).normal(size=(256, 2))
        >>> model = aj.train(key, rows, steps=0)
        >>> aj.dsm_loss(key, model, rows).shape
        ()
    """
    if not isinstance(model, Learned):
        raise ValueError(f"model must come from train, as with steps=0, and not be a {type(model).__name__}.")
    is_set = not jax.sharding.get_abstract_mesh().empty
    mesh = device_mesh() if is_set else mesh_of(batch) if is_traced(batch) else None
    batch, conditions = gathered((batch, conditions))
    if is_traced(batch):
        rows: Values = jnp.asarray(batch, float_type())
        if rows.ndim == 0 or rows.size != len(rows) * model.dim:
            raise ValueError(f"The model has {model.dim} values a row, and the batch has the shape {rows.shape}.")
        rows = rows.reshape(len(rows), -1)
    else:
        rows = checked_rows(model, batch)
    examples = as_arrays(Examples(rows, condition_vectors(model, conditions, len(rows))))
    return _loss(checks.random_key(key), as_arrays(model.without_condition()), examples, noise_levels, mesh)


@jax.jit(static_argnums=(3, 4))
def _loss(key: Array, model: Learned, examples: Examples, noise_levels: NoiseLevels | None, mesh: DeviceMesh) -> Array:
    def loss(key: Array, model: Learned, examples: Examples) -> Array:
        spreading_key, key = jax.random.split(key)
        uniform = jax.random.uniform(spreading_key, np.shape(examples.rows), float_type())
        examples = examples._replace(rows=model.working_rows(examples.rows, uniform))
        return batch_loss(key, model, examples, noise_levels, mesh)

    return on_each_device(loss, mesh)(key, model, examples)
