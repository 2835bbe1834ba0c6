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
from activejax.base.layouts import Layout
from activejax.cli.main import group
from activejax.densities import coordinates as maps
from activejax.densities.fitted import Fitted
from activejax.engine import chunks, streaming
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
    if isinstance(thing, aj.Result):
        return np.ravel([thing.snapshots, thing.velocities]).tolist()
    if isinstance(thing, aj.RunAndTumble):
        return list(vars(thing).values())
    if hasattr(thing, "apparatus"):
        return np.ravel(thing._frames).tolist()
    if isinstance(thing, aj.Protocol):
        return np.ravel(aj.force(thing.target, thing.particle, thing)(ROWS[:4, :1], 0.2)).tolist()
    x = ROWS[:4, : thing.dim] if thing._map is None else np.abs(ROWS[:4, : thing.dim]) / 8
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


def mapped():
    """A target behind one of each kind of map."""
    zeros, knots = np.zeros(4), np.tile(np.sinh(np.linspace(-9, 9, 19)), (4, 1))
    chart = maps.chained(
        maps.Mirror(zeros, zeros + 9),
        maps.Simplex.of(np.array([0, 0, -1, -1]), zeros, zeros + 1),
        maps.Limits(np.array([-np.inf, -np.inf, -1, -1]), np.array([np.inf, np.inf, np.inf, 1])),
        maps.Affine.of(zeros, np.eye(4) + 0.1),
        maps.Funnel(np.eye(4)[0], np.array([0, 0.1, 0.2, 0]), zeros + 0.1),
        maps.Stretch(zeros - 9, zeros + 1, knots, np.log(np.hypot(1, knots))),
    )
    gaussian = aj.targets.GaussianMixture([zeros], [np.eye(4)])
    return Fitted(gaussian, {}, 4, True, _layout=Layout.like({"a": zeros}), _map=chart)


def main():
    """What version 2 added or changed. Git has the script that made version 1."""
    with mock.patch("activejax.sources.tabulation.refinement._FIRST_SIZE", {1: 48}):
        ring = aj.from_log_density(lambda x: jax.numpy.cos(x[0]), 1, periodic=True)
    swimmer, network = aj.RunAndTumble(1.0, 1.0, 0.1), aj.networks.UNet((2, 2), width=1, conditions=2, rngs=nnx.Rngs(0))
    with mock.patch("activejax.control.calibration.fit._CELL", {1: 0.6}):
        protocol = aj.calibrate(KEY, ring, swimmer, pilots=8192)
    labelled = {"conditions": np.arange(40) % 2, "steps": 10, "batch_size": 4}
    with mock.patch("activejax.control.design.holding.ROUNDS", 20):
        lit = aj.design(KEY, ring, swimmer, aj.Projector(1, 9, np.pi / 8, 1, lag=0.2), box=[(-np.pi, np.pi)], T=2)
        tweezers = aj.Tweezers(3, 0.5, 1, blur=0.1)
        held = aj.design(KEY, MIXTURE, swimmer, tweezers, box=[(-5, 5)], walls=True, start=ROWS[:9, :1], T=2)
    things = {
        "ring": ring,
        "mapped": mapped(),
        "given": aj.train(KEY, ROWS.reshape(-1, 2, 2), network=network, **labelled).given(1, 2.0),
        "inpainted": aj.inpaint(aj.targets.diamond(), [np.nan, 5]),
        "particle": swimmer,
        "protocol": protocol,
        "light": lit,
        "tweezers": held,
        "result": aj.sample(KEY, ring, aj.AOUP(2.0), 4, snapshots=2),
    }
    for name, thing in things.items():
        aj.save(f"{name}.aj", thing)
    with mock.patch("activejax.lab.designs._REFERENCE_DRAWS", 200):
        aj.export("potential.h5", MIXTURE, swimmer, held)
        aj.export("speed.tif", ring, swimmer, lit)
        aj.export("frames", ring, swimmer, lit, light_table=[[0, 1], [255, 9]])
    Path("expected.json").write_text(json.dumps({path.name: figures(path) for path in sorted(Path().iterdir())}))
    interrupted(lambda: train("checkpoint.aj"), checkpoints, "write", 1)
    interrupted(lambda: stream("stream.npy", 2.0), chunks, "run_eagerly", 1)
    aj.save("mixture.aj", MIXTURE)
    line = "sample --target mixture.aj --tau 2 -n 5 --out . --overwrite"
    group(line.split(), standalone_mode=False)
    os.remove("snapshots.png")


if __name__ == "__main__":
    os.makedirs(sys.argv[1])
    os.chdir(sys.argv[1])
    warnings.simplefilter("ignore", aj.ActivejaxWarning)
    main()
