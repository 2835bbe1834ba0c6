"""Models that run outside JAX, and the check of a model's settings."""

import json
import os
import subprocess
import sys

import diffusers
import jax
import numpy as np
import pytest
import torch
from scipy import special

import activejax as aj
from activejax.densities.host_model import called_in_torch
from activejax.sources.diffusers import _on_accelerator
from tests.conftest import KEY, quietly

MEANS, WEIGHTS, WIDTH, N = np.array([[-2.0, 0], [2, 1]]), np.array([0.7, 0.3]), 0.3, 8192
ALPHA_BAR = np.cumprod(1 - np.linspace(1e-4, 0.02, 1000))


def predicted(x, signal, noise, predicts):
    """By the exact denoiser of x = signal·data + noise·ε."""
    signal, noise = signal[:, None], noise[:, None]
    offsets, variance = x[:, None] - signal[..., None] * MEANS, (signal * WIDTH) ** 2 + noise**2
    shares = special.softmax(np.log(WEIGHTS) - np.sum(offsets**2, axis=2) / (2 * variance), axis=1)
    score = -np.sum(shares[..., None] * offsets, axis=1) / variance
    clean, epsilon = shares @ MEANS - signal * WIDTH**2 * score, -noise * score
    forms = {"v": signal * epsilon - noise * clean, "velocity": epsilon - clean}
    return {"score": score, "noise": epsilon, "clean": clean, **forms}[predicts]


def ddpm(predicts, alpha_bar=ALPHA_BAR):
    return lambda x, t: predicted(np.asarray(x), alpha_bar[t] ** 0.5, (1 - alpha_bar[t]) ** 0.5, predicts)


def flow(x, t):
    return predicted(np.asarray(x), 1 - t, t, "velocity")


class Exact(torch.nn.Module):
    def __init__(self, fn):
        super().__init__()
        self.fn, self.dropout, self.calls = fn, torch.nn.Dropout(0.5), 0

    def forward(self, x, t):
        self.calls += 1
        return self.dropout(torch.as_tensor(self.fn(x.flatten(1).numpy(), t.numpy())).reshape(x.shape))


def check_mixture(x):
    x = np.asarray(x)
    first = x[x[:, 0] < 0]
    assert len(first) / N == pytest.approx(0.7, abs=4 * (0.21 / N) ** 0.5)
    np.testing.assert_allclose([first.mean(axis=0), first.std(axis=0)], [MEANS[0], [WIDTH] * 2], atol=0.017)


@pytest.mark.parametrize("predicts", ["score", "noise", "clean", "v", "velocity"])
def test_a_torch_module_gives_the_mixture(predicts):
    model = Exact(flow if predicts == "velocity" else ddpm(predicts))
    target = aj.from_score(
        model, shape=(1, 1, 2), predicts=predicts, alpha_bar=None if predicts == "velocity" else ALPHA_BAR
    )
    made, result = model.calls, aj.sample(KEY, target, aj.AOUP(1.0), N, method="driven")
    check_mixture(result.positions)
    assert made < 70 and model.calls - made <= result.score_calls <= 48 and model.dropout.training


def test_a_numpy_function_runs_and_refuses_derivatives(monkeypatch):
    monkeypatch.delattr("activejax.engine.chunks.on_all_cores")  # its chunks must take turns, or they can hang
    target = aj.from_score(lambda x, var: predicted(np.asarray(x), var**0, var**0.5, "score"), 2)
    check_mixture(aj.sample(KEY, target, aj.AOUP(0.001), N).positions)
    for work in (
        lambda: aj.sample(KEY, target, aj.AOUP(0.001), 8, method="fox"),
        lambda: jax.jit(jax.grad(lambda tau: aj.sample(KEY, target, aj.AOUP(tau), 8).positions.sum()))(1.0),
    ):
        with pytest.raises(ValueError, match="runs outside JAX"):
            work()
    with pytest.raises(ValueError, match="files hold no code"):
        aj.save("never-written.aj", target)
    with pytest.raises(ValueError, match=r"shape \('n', 3\) it fails with RuntimeError"):
        aj.from_score(torch.nn.Bilinear(2, 2, 2), 3)


def at_time(x, t):
    kept = np.interp(1000 * np.asarray(t), np.arange(1000), ALPHA_BAR)
    return predicted(np.asarray(x), kept**0.5, (1 - kept) ** 0.5, "noise")


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (ddpm("noise"), {"predicts": "v", "alpha_bar": ALPHA_BAR}, 'predicts="noise"'),
        (ddpm("v"), {"predicts": "noise", "alpha_bar": ALPHA_BAR}, 'predicts="v"'),
        (ddpm("clean"), {"predicts": "v", "alpha_bar": ALPHA_BAR}, 'predicts="clean"'),
        (ddpm("noise"), {"alpha_bar": ALPHA_BAR}, 'predicts="noise"'),
        (flow, {"predicts": "v"}, 'predicts="velocity"'),
        (lambda x, t: -flow(x, 1 - t), {"predicts": "velocity"}, "the other way"),
        (at_time, {"predicts": "noise", "alpha_bar": ALPHA_BAR}, r"time in \[0, 1\], not the step"),
        (
            lambda x, t: at_time(x, t / 1000),
            {"predicts": "noise", "alpha_bar": lambda t: np.interp(999 * t, np.arange(1000), ALPHA_BAR)},
            "takes the step number",
        ),
        (
            lambda x, width: predicted(np.asarray(x), width**0, width, "noise"),
            {"predicts": "noise"},
            "standard deviation",
        ),
        (
            lambda x, width: predicted(np.asarray(x), width**0, width, "clean"),
            {"predicts": "clean"},
            "standard deviation",
        ),
        (
            ddpm("noise", short := np.cumprod(1 - np.linspace(1e-4, 0.02, 100))),
            {"predicts": "noise", "alpha_bar": short},
            "stops short of pure noise",
        ),
    ],
)
def test_a_slip_in_the_settings_is_named(model, options, words):
    with pytest.warns(aj.ActivejaxWarning, match=words):
        aj.from_score(model, 2, **options)


def pipeline(**config):
    torch.manual_seed(0)
    blocks = {"down_block_types": ["DownBlock2D"], "up_block_types": ["UpBlock2D"], "block_out_channels": [4]}
    unet = diffusers.UNet2DModel((4, 6), 1, 1, **blocks, layers_per_block=1, norm_num_groups=2, add_attention=False)
    return diffusers.DDPMPipeline(unet, diffusers.DDPMScheduler(**config))


@pytest.mark.parametrize(
    "config",
    [
        {"prediction_type": "epsilon"},
        {"prediction_type": "v_prediction", "rescale_betas_zero_snr": True},
        {"prediction_type": "sample", "beta_schedule": "squaredcos_cap_v2"},
    ],
    ids=lambda config: config["prediction_type"],
)
def test_a_saved_pipeline_denoises_as_its_scheduler_does(config, tmp_path, command):
    made = pipeline(**config, clip_sample=False)
    made.save_pretrained(tmp_path / "tiny")
    target, x = quietly(aj.from_diffusers, tmp_path / "tiny"), torch.randn(3, 1, 4, 6)
    with torch.no_grad():
        wanted = made.scheduler.step(made.unet(x, 400).sample, 400, x).pred_original_sample.flatten(1)
    kept = float(made.scheduler.alphas_cumprod[400])
    y, var = x.flatten(1).numpy() / kept**0.5, 1 / kept - 1
    np.testing.assert_allclose(y + var * target.score(y, var), wanted, atol=2e-3)
    if config["prediction_type"] != "epsilon":
        return
    assert command("sample --target tiny -n 6 --out out")[0] == 0 and (tmp_path / "out/snapshots.png").exists()
    assert np.isfinite(np.loadtxt(tmp_path / "out/samples.csv", delimiter=",", skiprows=1).reshape(6, 24)).all()


def test_other_pipelines_are_refused_by_name(tmp_path):
    made = pipeline()
    made.save_pretrained(tmp_path / "pickled", safe_serialization=False)
    (tmp_path / "model_index.json").write_text(
        json.dumps({"unet": ["diffusers", "UNet2DModel"], "vqvae": ["diffusers", "VQModel"]})
    )
    other = diffusers.DDPMPipeline(made.unet, diffusers.ScoreSdeVeScheduler())
    for given, words in (
        (tmp_path / "pickled", "pickled"),
        (tmp_path, "vqvae"),
        (made.unet, "UNet2DModel"),
        (other, "ScoreSdeVe"),
        (diffusers.DDPMPipeline(made.unet, diffusers.EulerDiscreteScheduler(timestep_type="continuous")), "continuous"),
    ):
        with pytest.raises(ValueError, match=words):
            aj.from_diffusers(given)


def test_torch_is_not_imported_for_a_numpy_model():
    script = "import sys, numpy, activejax as aj; aj.from_score(lambda x, v: -numpy.array(x) / (1 + v[:, None]), 2)"
    subprocess.run([sys.executable, "-c", f"{script}; assert 'torch' not in sys.modules"], check=True)


def test_half_precision_files_and_compiled_networks(tmp_path):
    made, x = pipeline(), np.random.default_rng(0).normal(size=(2, 24))
    made.save_pretrained(tmp_path, variant="fp16")
    wanted = quietly(aj.from_diffusers, tmp_path).score(x, 1.0)
    made.unet = torch.compile(made.unet, backend="eager")
    np.testing.assert_allclose(quietly(aj.from_diffusers, made).score(x, 1.0), wanted, atol=1e-5)


def test_a_half_precision_model_gets_its_time_whole_and_never_float64():
    class Clock(torch.nn.Linear):
        def forward(self, x, time):
            seen.append((x.dtype, time.dtype, time.item()))
            return x

    seen = []
    called_in_torch(Clock(1, 1).bfloat16(), np.ones((1, 1)), np.array([997.0]))
    assert seen == [(torch.bfloat16, torch.float32, 997)]


def test_a_pipeline_goes_to_the_gpu_and_jax_leaves_it_room(monkeypatch):
    unet = pipeline().unet
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(diffusers.UNet2DModel, "to", lambda self, device: device)
    assert _on_accelerator(unet) == "cuda" and os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
