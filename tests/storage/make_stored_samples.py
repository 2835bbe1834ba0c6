"""Write a small sample of each file format: python -m tests.storage.make_stored_samples tests/stored/vN

Run it once for a new format version. The samples of a released version never change.
"""

import contextlib
import json
import os
import sys
import warnings
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from flax import nnx

import activejax as aj
from activejax.base.parameter_trees import unflattened
from activejax.cli.main import group
from activejax.engine import chunks
from activejax.lab import trajectory_bounds
from activejax.laws import chamber_maps
from activejax.pilots import ends, ground, transporting
from activejax.sampling import streaming
from activejax.storage import checkpoints

KEY, MIXTURE = jax.random.key(0), aj.targets.GaussianMixture([[-1.0], [2.0]], [[[1.0]], [[0.5]]], [0.4, 0.6])
ROWS = np.random.RandomState(0).normal(size=(40, 4)).round(2)


def train(checkpoint):
    network = aj.networks.MLP(2, width=4, depth=2, rngs=nnx.Rngs(0))
    return aj.train(KEY, ROWS[:, :2], network=network, steps=250, batch_size=4, checkpoint=checkpoint)


def stream(path, tau=0.1):
    with mock.patch.object(chunks, "default_chunk", lambda *_: 64), mock.patch.object(streaming, "BLOCK_FLOATS", 1):
        aj.sample_to_file(path, KEY, MIXTURE, aj.AOUP(tau), 200)


def figures(path):
    """Numbers that depend on all that a file means."""
    if path.suffix != ".aj":
        return np.ravel(aj.replay(KEY, path, 8).positions).tolist()
    thing = aj.load(path)
    if getattr(thing, "heat", None) is not None:
        costs = [] if thing.control_cost is None else [thing.control_cost, thing.force_work]
        return np.ravel([thing.work, thing.active_work, thing.heat, *costs]).tolist()
    if isinstance(thing, aj.Result):
        more = (
            [*thing.log_weights]
            if path.name == "weighed.aj"
            else [*map(len, thing.table["kind"])]
            if thing.category_labels
            else []
        )
        return np.append([thing.snapshots, thing.velocities], more).tolist()
    if path.name.endswith("run.aj"):
        conditions = "a" if path.name == "served-run.aj" else None
        return np.ravel(aj.sample(KEY, None, None, 4, method=thing, conditions=conditions).positions).tolist()
    if isinstance(thing, aj.Feedback):
        return thing.update(ROWS.reshape(-1, 1)).tolist()
    if isinstance(thing, aj.RunAndTumble):
        return [thing.tau, thing.D, thing.D_thermal]
    if isinstance(thing, aj.Particle):
        return np.ravel(thing.variance(np.array([0.3, 3]))).tolist()
    if hasattr(thing, "apparatus"):
        return np.ravel(thing.frames).tolist()
    if path.name == "transport.aj":
        return np.ravel(aj.sample(KEY, None, thing.particle, 8, method=thing, T=9.0, steps=300).positions).tolist()
    if isinstance(thing, aj.Protocol):
        return np.ravel(aj.force(thing.target, thing.particle, thing)(ROWS[:4, :1], 0.2)).tolist()
    if path.name == "turning.aj":
        return np.ravel([thing.score(ROWS[:4], 0.1), unflattened(thing.tree_layout, ROWS[:4])["p"][:, 1:]]).tolist()
    if path.name == "blanks.aj":
        return np.nan_to_num(thing.to_user(3 * ROWS[:, :2].T), nan=-1).ravel().tolist()
    x = ROWS[:4, : thing.dim] if thing.own_map is None else np.abs(ROWS[:4, : thing.dim]) / 8
    return np.ravel(thing.score(x, 0.1)).tolist()


def interrupted(work, module, name, calls):
    real, seen = getattr(module, name), []

    def until_stopped(*arguments):
        seen.append(None)
        if len(seen) > calls:
            raise InterruptedError
        return real(*arguments)

    with mock.patch.object(module, name, until_stopped), contextlib.suppress(InterruptedError):
        work()


@mock.patch.multiple(chamber_maps, _SOLID_CELLS={2: 32**2}, _FLOW_CELLS={2: 8**2})
@mock.patch.multiple(
    ground, _MOST_CELLS={1: 32, 2: 8**2}, _USUAL_CELLS={1: 32, 2: 8**2}, _FEWEST_CELLS={1: 32, 2: 8**2}
)
@mock.patch.multiple(transporting, PILOTS=2**14)
@mock.patch.multiple(ends, _POOL=256)
@mock.patch.multiple(trajectory_bounds, _REFERENCE_DRAWS=64)
def chambered():
    chamber = aj.Chamber(
        [(-4, 4), (-3, 5)], (True, False), lambda x: (x[0] > 3) & (x[1] > 3), lambda x: (0.1 * x[1], 0)
    )
    target, swimmer = aj.targets.GaussianMixture([[0.0, 0.0]], [np.eye(2)]), aj.AOUP(1.0)
    protocol = aj.transport(KEY, None, target, swimmer, 3.0, chamber=chamber)
    aj.save("transport.aj", protocol)
    aj.save("costs.aj", aj.sample(KEY, None, swimmer, 4, method=protocol, energetics=True))
    for suffix in ("h5", "tif"):
        aj.export(f"chamber.{suffix}", None, swimmer, protocol, frame_rate=2, pixel_size=1.0)
    aj.save("tweezers.aj", aj.design(KEY, MIXTURE, swimmer, aj.Tweezers(4, 0.5, 2), box=[(-8, 8)]))


def runs():
    network = aj.networks.MLP(4, width=4, depth=1, conditions=2, rngs=nnx.Rngs(0))
    model = aj.train(KEY, ROWS, conditions=["a", "b"] * 20, network=network, steps=5, batch_size=4)
    aj.save("served-run.aj", aj.simulation(model, aj.AOUP(2.0)))
    aj.save("fox-run.aj", aj.simulation(MIXTURE, aj.RunAndTumble(0.01), "fox"))
    aj.save("tails-run.aj", aj.simulation(aj.from_grid(np.hanning(17) + 0.01, [(-2, 2)]), aj.AOUP(0.001), "fox"))
    wide = aj.targets.GaussianMixture([np.linspace(-1, 1, 129)], [np.diag(np.linspace(1, 2, 129))])
    aj.save("wide-run.aj", aj.simulation(wide, aj.AOUP(0.1), "driven"))
    aj.save("phase-space-run.aj", aj.simulation(MIXTURE, None, aj.PhaseSpace.active(1, 0.25, 1)))
    aj.save(
        "funnel.aj",
        aj.from_log_density(lambda x: -(x[0] ** 2 + x[1:] @ x[1:] * jax.numpy.exp(-x[0]) + 3 * x[0]) / 2, 4),
    )


def main():
    """What version 5 added or changed. Git has the scripts that made the earlier ones."""
    aj.save("protocol.aj", aj.calibrate(KEY, MIXTURE, aj.AOUP(2.0), pilots=4000))
    chambered()
    runs()
    Path("expected.json").write_text(json.dumps({path.name: figures(path) for path in sorted(Path().iterdir())}))
    interrupted(lambda: train("checkpoint.aj"), checkpoints, "write", 1)
    aj.simulation(MIXTURE, aj.AOUP(2.0))  # whose check runs chunks too
    interrupted(lambda: stream("stream.npy", 2.0), chunks, "run_eagerly", 1)
    aj.save("mixture.aj", MIXTURE)
    line = "sample --target mixture.aj --tau 2 -n 5 --against fox --out . --overwrite"
    group(line.split(), standalone_mode=False)
    os.remove("snapshots.png")
    os.remove("comparison.png")


if __name__ == "__main__":
    os.makedirs(sys.argv[1])
    os.chdir(sys.argv[1])
    warnings.simplefilter("ignore", aj.ActivejaxWarning)
    main()
