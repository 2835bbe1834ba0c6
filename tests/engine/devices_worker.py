"""Run by test_devices.py in new processes: OUT.npz [PORT PROCESS_ID]."""

import sys
from unittest import mock

import jax
import numpy as np
from flax import nnx

import activejax as aj
from activejax.base.devices import device_mesh, on_every_device
from activejax.sources.learning import fitting, loop


def positions(transform=lambda run: run):
    """In float64, since a particle that hesitates between two modes magnifies rounding a thousandfold."""
    with jax.enable_x64():
        run = transform(lambda key: aj.sample(key, aj.targets.diamond(), aj.AOUP(0.01), 1001).positions)
        return np.asarray(run(jax.random.key(0)))


@mock.patch.object(fitting, "log_likelihood", lambda *_: 0.0)  # spares its compilation
def work():
    key = jax.random.key(0)
    network = aj.networks.MLP(4, width=8, depth=1, dropout=0.2, rngs=nnx.Rngs(0))
    model = aj.train(key, np.random.default_rng(0).normal(size=(200, 4)), network=network, steps=5, batch_size=14)
    return model, {"positions": positions(), "scores": model.score(np.ones((3, 4)), 0.1)}


def check_a_host_model_and_a_default_device():
    rows = []
    target = aj.from_score(lambda x, var: rows.append(len(x)) or -np.array(x) / (1 + var[:, None]), 4)
    rows.clear()
    result = aj.sample(jax.random.key(0), target, aj.AOUP(1.0), 28, method="ode")
    assert set(rows) == {28} and len(rows) <= result.score_calls, rows
    with jax.default_device(second := jax.devices()[1]):
        result = aj.sample(jax.random.key(0), aj.targets.diamond(), aj.AOUP(0.01), 64)
        assert device_mesh() is None and result.positions.devices() == result.lost.devices() == {second}


if __name__ == "__main__":
    if len(sys.argv) > 2:
        # In jax 0.12, a process that loads a program from the cache never meets one that has compiled it.
        jax.config.update("jax_enable_compilation_cache", False)
        address = f"127.0.0.1:{sys.argv[2]}"
        jax.distributed.initialize(
            address, 2, int(sys.argv[3]), coordinator_bind_address=address, initialization_timeout=120
        )
    else:
        jax.config.update("jax_num_cpu_devices", 2)
    assert jax.device_count() == 2
    placed = []
    with mock.patch.object(loop, "on_every_device", lambda *given: placed.append(on_every_device(*given)) or placed[0]):
        model, found = work()
    if len(sys.argv) == 2:  # the data are on both devices before the first block, so no block uploads them
        assert len(placed[0][1].rows.sharding.device_set) == 2
        check_a_host_model_and_a_default_device()
        aj.save(sys.argv[1] + ".aj", jax.device_put(model, jax.devices()[1]))
        with jax.set_mesh(jax.make_mesh((2,), ("mine",), (jax.sharding.AxisType.Explicit,))):
            found["positions on a mesh"] = positions()
        with jax.set_mesh(jax.make_mesh((2,), ("mine",), (jax.sharding.AxisType.Auto,))):
            found["positions under jit"] = positions(jax.jit)
    np.savez(sys.argv[1], **found)
