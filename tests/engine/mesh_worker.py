"""Run by test_devices.py in a new process, with the kind of axes: sharded calls give what unsharded ones do."""

import contextlib
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import activejax as aj
from activejax.sources.learning import fitting

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_disable_most_optimizations", True)
RNG, SWIMMER = np.random.default_rng(0), aj.AOUP(1.0)
ROWS, LABELS = RNG.normal(size=(200, 4)).astype(np.float32), RNG.integers(3, size=200, dtype=np.int32)


def in_disc(x):
    return jnp.where(x @ x < 1, 0.0, -jnp.inf)


@mock.patch.object(fitting, "log_likelihood", lambda *_: 0.0)  # spares its compilation
def work(placed, disc):
    """What is found, and the arrays whose rows should be split."""
    key, rows, labels = jax.random.key(0), placed(ROWS), placed(LABELS)
    network = aj.networks.MLP(4, width=8, depth=1, conditions=3, rngs=nnx.Rngs(0))
    model = aj.train(key, rows, conditions=labels, network=network, steps=5, batch_size=16)

    def loss(params, rows, labels):
        return aj.dsm_loss(key, model.with_params(params), rows, labels)

    def draw(key, labels, start):
        options = {"conditions": labels, "start": start, "snapshots": 2}
        return aj.sample(key, model, SWIMMER, len(labels), method="driven", **options)

    step = jax.jit(jax.value_and_grad(loss))
    drawn, eager = jax.jit(draw)(key, labels, rows), draw(key, labels, rows)
    inside = jax.jit(lambda key: aj.sample(key, disc, SWIMMER, 200, method="ode"))(key)
    uneven = jax.jit(draw)(key, LABELS[:9], ROWS[:9])
    found = {
        "weights": model.params,
        "loss": (step(model.params, rows, labels), loss(model.params, rows, labels)),
        "samples": (drawn.positions, drawn.snapshots, drawn.force_over_thrust, eager.positions, uneven.positions),
        "inside": inside.positions,
    }
    return jax.device_get(found), [drawn.positions, drawn.lost]


if __name__ == "__main__":
    with jax.default_device(jax.devices()[0]):
        disc = aj.from_log_density(in_disc, 2, bounds=[(-1.2, 1.2)] * 2)
        alone = work(lambda rows: rows, disc)[0]
    mesh = jax.make_mesh((4,), ("data",), (getattr(AxisType, sys.argv[1], AxisType.Auto),))
    with contextlib.nullcontext() if sys.argv[1] == "unset" else jax.set_mesh(mesh):
        found, split = work(lambda rows: jax.device_put(rows, NamedSharding(mesh, PartitionSpec("data"))), disc)
    jax.tree.map(lambda one, other: np.testing.assert_allclose(one, other, rtol=1e-3, atol=1e-3), found, alone)
    assert all(len(shard.data) == 50 for array in split for shard in array.addressable_shards)
