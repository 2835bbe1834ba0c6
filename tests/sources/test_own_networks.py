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
from jax import lax

import activejax as aj
from activejax.laws import projected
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
    aj.save(tmp_path / "result.aj", result := quietly(aj.sample, KEY, model, aj.AOUP(1.0), 3, method="ode"))
    np.testing.assert_array_equal(aj.load(tmp_path / "result.aj").shaped, result.positions.reshape(3, *shape))


def in_ten_bits(left, right, *args, **options):
    return lax.dot_general(*(lax.reduce_precision(side, 8, 10) for side in (left, right)), *args, **options)


class Fourier(nnx.Module):
    def __init__(self, product=lax.dot_general, activation=nnx.silu):
        rngs, self.activation = nnx.Rngs(0), activation
        self.waves = nnx.Linear(2, 64, kernel_init=nnx.initializers.normal(30), dot_general=product, rngs=rngs)
        self.last = nnx.Linear(64, 2, dot_general=product, rngs=rngs)

    def __call__(self, x, level):
        return self.last(self.activation(jnp.sin(self.waves(x) + level)))


@pytest.mark.parametrize("products", [(lax.dot_general, in_ten_bits), (in_ten_bits, lax.dot_general)])
def test_a_network_loads_whichever_side_rounds_to_ten_bits(products, tmp_path):
    saved = quietly(aj.train, KEY, RNG.normal(size=(64, 2)), network=Fourier(products[0]), steps=0)
    aj.save(tmp_path / "model.aj", saved)
    own, probe = aj.load(tmp_path / "model.aj", network=Fourier(products[1])).model.probed(), saved.model.probed()
    assert np.abs(own - probe).max() > 0.01 * np.abs(probe).max()
    with pytest.raises(ValueError, match="other outputs"):
        aj.load(tmp_path / "model.aj", network=Fourier(products[1], nnx.tanh))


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


def test_a_name_on_the_hub(tmp_path, monkeypatch, command):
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
    assert command("sample --target owner/tiny -n 2 --method ode --out drawn")[0] == 0
    status, said = command("sample --target owner/other -n 2 --out other")
    assert status != 0 and "cannot be reached" in said and "Traceback" not in said


def test_the_self_check_of_a_pipeline_is_short_and_kept(tmp_path, monkeypatch):
    def exact(self, x, step):
        """For pixels of the variance 1/4."""
        rows.append(len(x))
        kept = made.scheduler.alphas_cumprod[step.long()].reshape(-1, 1, 1, 1)
        return x * (1 - kept) ** 0.5 / (1 - 0.75 * kept)

    def counted(call, *arguments):
        rows.clear()
        return call(*arguments), sum(rows)

    made, rows = pipeline(), []
    made.unet.register_to_config(sample_size=32, in_channels=3, out_channels=3)
    monkeypatch.setattr(type(made.unet), "forward", exact)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (first, checking), (second, reading) = counted(aj.from_diffusers, made), counted(aj.from_diffusers, made)
    assert reading < 10 < checking < 3 * projected._CALLS_FOR_PICTURES
    result = aj.sample(KEY, second, aj.AOUP(1.0), 2)
    assert result.shaped.shape == (2, 3, 32, 32) and abs(result.positions.var() - 0.25) < 0.02
    np.testing.assert_array_equal(result.positions, aj.sample(KEY, first, aj.AOUP(1.0), 2).positions)
    next(tmp_path.rglob("*.aj")).write_bytes(b"damaged")
    assert counted(aj.from_diffusers, made)[1] == checking
    made.unet.conv_in.bias.data += 1
    assert counted(aj.from_diffusers, made)[1] == checking
