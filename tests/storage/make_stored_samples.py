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
from activejax.cli.main import group
from activejax.densities.fitted import Fitted
from activejax.engine import chunks, streaming
from activejax.storage import checkpoints

OBJECTS = [
    f"{name}.aj"
    for name in (
        "mixture",
        "boxes",
        "table",
        "learned",
        "energy",
        "conv",
        "score-model",
        "fitted",
        "protocol",
        "result",
    )
]
MOVIES = ["potential.h5", "potential.tif"]
KEY, MIXTURE = jax.random.key(0), aj.targets.GaussianMixture([[-1.0], [2.0]], [[[1.0]], [[0.5]]], [0.4, 0.6])
ROWS = np.random.RandomState(0).normal(size=(40, 4)).round(2)


def train(checkpoint):
    network = aj.networks.MLP(2, width=4, depth=2, rngs=nnx.Rngs(0))
    return aj.train(KEY, ROWS[:, :2], network=network, steps=250, batch_size=4, checkpoint=checkpoint)


def stream(path):
    with mock.patch.object(chunks, "default_chunk", lambda *_: 64), mock.patch.object(streaming, "BLOCK_FLOATS", 1):
        aj.sample_to_file(path, KEY, MIXTURE, aj.AOUP(0.1), 200)


def figures(path):
    """Numbers that depend on all that a file means."""
    if path.name in MOVIES:
        return np.ravel(aj.replay(KEY, path, 8).positions).tolist()
    thing = aj.load(path)
    if isinstance(thing, aj.Result):
        return np.ravel([thing.snapshots, thing.velocities]).tolist()
    if isinstance(thing, aj.Protocol):
        return np.ravel(aj.force(thing.target, thing.particle, thing)(ROWS[:4, :1], 0.2)).tolist()
    return np.ravel(thing.score(ROWS[:4, : thing.dim], 0.1)).tolist()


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
    with mock.patch("activejax.sources.tabulation.refinement._FIRST_SIZE", {1: 48}):
        table = aj.from_log_density(lambda x: -(x[0] ** 4), 1)
    rngs, short = nnx.Rngs(0), {"steps": 100, "batch_size": 4}
    with mock.patch("activejax.control.calibration.fit._CELL", {1: 0.6}):
        protocol = aj.calibrate(KEY, MIXTURE, aj.RunAndTumble(1.0, 1.0, 0.1), pilots=8192)
    things = [
        MIXTURE,
        aj.targets.letter_t(),
        table,
        train(None),
        aj.train(KEY, ROWS[:, :2] * [1, 9], network=aj.networks.EnergyMLP(2, width=4, rngs=rngs), **short),
        aj.train(
            KEY, ROWS.reshape(-1, 2, 2), network=aj.networks.ConvNet((2, 2), width=2, depth=2, rngs=rngs), **short
        ),
        aj.from_score(
            aj.networks.MLP(2, width=4, rngs=rngs), 2, predicts="clean", alpha_bar=np.geomspace(0.99, 1e-4, 9)
        ),
        Fitted(MIXTURE, {"effective_sample_size": 1000.0}, 1, True),
        protocol,
        aj.sample(KEY, MIXTURE, aj.AOUP(0.1), 4, snapshots=2),
    ]
    for name, thing in zip(OBJECTS, things, strict=True):
        aj.save(name, thing)
    with mock.patch("activejax.lab.course._REFERENCE_DRAWS", 200):
        for name in MOVIES:
            aj.export(name, MIXTURE, aj.AOUP(0.1), T=3.0, frame_rate=3, pixel_size=0.7, drag=0.01, temperature=300)
    Path("expected.json").write_text(json.dumps({name: figures(Path(name)) for name in OBJECTS + MOVIES}))
    interrupted(lambda: train("checkpoint.aj"), checkpoints, "write", 1)
    interrupted(lambda: stream("stream.npy"), chunks, "run_eagerly", 1)
    group(["sample", "--target", "mixture.aj", "-n", "5", "--out", ".", "--overwrite"], standalone_mode=False)
    os.remove("snapshots.png")


if __name__ == "__main__":
    os.makedirs(sys.argv[1])
    os.chdir(sys.argv[1])
    warnings.simplefilter("ignore", aj.ActivejaxWarning)
    main()
