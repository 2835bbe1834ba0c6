"""Networks and streams as researchers have them."""

import os
import subprocess
import sys

import flax.linen as nn
import huggingface_hub
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from flax import nnx

import activejax as aj
from activejax.sources.learning import streams
from tests.conftest import KEY, quietly
from tests.sources.test_other_frameworks import pipeline

RNG = np.random.default_rng(0)


class Attention(nn.Module):
    @nn.compact
    def __call__(self, x, level, train=False):
        tokens = nn.Dense(8)(x) + level[:, None, None]
        skipped = nn.Dropout(0.1, rng_collection="drop_path")(
            nn.MultiHeadDotProductAttention(2)(tokens), deterministic=not train
        )
        return nn.Dense(2)(tokens + skipped)


class Convolution(nnx.Module):
    def __init__(self):
        self.layer = nnx.Conv(3, 3, (3, 3), rngs=nnx.Rngs(0))

    def __call__(self, x, level):
        return self.layer(x) * level[:, None, None, None]


@pytest.mark.parametrize(("make", "shape"), [(Attention, (8, 2)), (Convolution, (8, 8, 3))])
def test_a_network_gets_the_shape_that_it_takes(make, shape, tmp_path):
    data = RNG.normal(size=(64, *shape))
    first = quietly(aj.train, KEY, data, network=make(), steps=0)
    model = quietly(aj.train, KEY, data, network=make(), steps=2, batch_size=8)
    assert any(not np.allclose(model.params[name], weight) for name, weight in first.params.items())
    aj.save(tmp_path / "model.aj", model)
    x = data[:2].reshape(2, -1)
    np.testing.assert_allclose(
        aj.load(tmp_path / "model.aj", network=make()).score(x, 1.0), model.score(x, 1.0), atol=1e-5
    )


def test_what_cannot_be_trained_is_told():
    with pytest.raises(ValueError, match=r"On batches of shape \('n', 8, 4\) it fails too"):
        aj.train(KEY, RNG.normal(size=(64, 8, 4)), network=Convolution(), steps=0)
    with pytest.raises(ValueError, match="Flax module, NNX or Linen"):
        aj.train(KEY, RNG.normal(size=(64, 2)), network=torch.nn.Linear(2, 2), steps=0)


def test_a_refilled_buffer_and_a_late_blank(monkeypatch):
    def batches():
        buffer = np.empty((100, 1))
        for number in range(40):
            buffer[:] = RNG.normal(size=(100, 1)) + 6 * (number % 2)
            buffer[0] = np.nan if number >= 10 else buffer[0]
            yield buffer

    monkeypatch.setattr(streams, "_MOST_HELD_ROWS", 1000)
    with pytest.warns(aj.ActivejaxWarning, match="Later rows hold NaN"):
        model = aj.train(KEY, batches(), steps=4, batch_size=64, kinds="real")
    assert model.extent()[0] == pytest.approx(3, abs=0.2) and np.isfinite(model.losses).all()


def test_a_module_that_keeps_its_activations():
    class Keeping(torch.nn.Linear):
        def forward(self, x, var):
            self.seen = {"layers": [super().forward(x)]}
            return -x / (1 + var[:, None])

    module = Keeping(2, 2)
    module(torch.ones(1, 2), torch.ones(1))
    np.testing.assert_allclose(aj.from_score(module, 2).score(jnp.ones((1, 2)), 1.0), -0.5, atol=1e-3)


def test_the_command_leaves_room_on_a_gpu():
    check = "os.environ['XLA_PYTHON_CLIENT_PREALLOCATE'] != 'false'"
    code = f"import os, activejax.cli.main as command; command.run = lambda _: {check}; command.main()"
    subprocess.run(
        [sys.executable, "-c", code], check=True, env={k: v for k, v in os.environ.items() if "PREALLOC" not in k}
    )


def test_a_name_on_the_hub(tmp_path, monkeypatch):
    def download(name, allow_patterns):
        asked.extend(allow_patterns)
        if name != "owner/tiny":
            raise huggingface_hub.errors.LocalEntryNotFoundError("no connection")
        return str(tmp_path)

    asked = []
    pipeline().save_pretrained(tmp_path)
    monkeypatch.setattr(huggingface_hub, "snapshot_download", download)
    assert quietly(aj.from_diffusers, "owner/tiny").dim == 24 and set(asked) == {"*.json", "*.safetensors"}
    with pytest.raises(ValueError, match="cannot be reached"):
        aj.from_diffusers("owner/other")
