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
        return np.ravel([thing.work, thing.active_work, thing.heat]).tolist()
    if isinstance(thing, aj.Result):
        more = (
            [*thing.log_weights]
            if path.name == "weighed.aj"
            else [*map(len, thing.table["kind"])]
            if thing.category_labels
            else []
        )
        return np.append([thing.snapshots, thing.velocities], more).tolist()
    if isinstance(thing, aj.Feedback):
        return thing.update(ROWS.reshape(-1, 1)).tolist()
    if isinstance(thing, aj.RunAndTumble):
        return [thing.tau, thing.D, thing.D_thermal]
    if isinstance(thing, aj.Particle):
        return np.ravel(thing.variance(np.array([0.3, 3]))).tolist()
    if hasattr(thing, "apparatus"):
        return np.ravel(thing.frames).tolist()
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


def main():
    """What version 5 added or changed. Git has the scripts that made the earlier ones."""
    aj.save("protocol.aj", aj.calibrate(KEY, MIXTURE, aj.AOUP(2.0), pilots=4000))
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
