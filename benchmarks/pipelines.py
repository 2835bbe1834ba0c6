"""A diffusers U-Net on scikit-learn's digits, under active particles and under its own fast solver:

python -m benchmarks.pipelines [FOLDER]

The pipeline is trained into the folder, unless it is there. Distances are Fréchet's, in a classifier's features.
"""

import sys
import time
from pathlib import Path

import diffusers
import jax
import numpy as np
import torch
from scipy import linalg
from sklearn.datasets import load_digits
from sklearn.neural_network import MLPClassifier

import activejax as aj

N = 4000
PIXELS, LABELS = load_digits(return_X_y=True)
PIXELS = PIXELS / 8 - 1


def train(folder: Path, steps: int = 2000) -> None:
    torch.manual_seed(0)
    blocks = {"down_block_types": ["DownBlock2D"] * 2, "up_block_types": ["UpBlock2D"] * 2}
    unet = diffusers.UNet2DModel(8, 1, 1, **blocks, block_out_channels=[32, 32], layers_per_block=1, norm_num_groups=8)
    scheduler, images = diffusers.DDPMScheduler(), torch.tensor(PIXELS, dtype=torch.float32).reshape(-1, 1, 8, 8)
    optimiser = torch.optim.Adam(unet.parameters())
    rates = torch.optim.lr_scheduler.OneCycleLR(optimiser, 3e-3, total_steps=steps, pct_start=0.1)
    for _ in range(steps):
        clean, noise, t = (
            images[torch.randint(len(images), (64,))],
            torch.randn(64, 1, 8, 8),
            torch.randint(1000, (64,)),
        )
        optimiser.zero_grad()
        torch.mean((unet(scheduler.add_noise(clean, noise, t), t).sample - noise) ** 2).backward()
        optimiser.step()
        rates.step()
    diffusers.DDPMPipeline(unet, scheduler).save_pretrained(folder)


def dpm_solver(pipeline: diffusers.DDPMPipeline) -> np.ndarray:
    solver, x = diffusers.DPMSolverMultistepScheduler.from_config(pipeline.scheduler.config), torch.randn(N, 1, 8, 8)
    solver.set_timesteps(24)
    with torch.no_grad():
        for t in solver.timesteps:
            x = solver.step(pipeline.unet(x, t).sample, t, x).prev_sample
    return x.flatten(1).numpy()


def main(folder: Path) -> None:
    if not folder.exists():
        train(folder)
    judge = MLPClassifier((64,), max_iter=500, random_state=0).fit(PIXELS, LABELS)

    def distance(x: np.ndarray) -> float:
        ours, real = (
            np.maximum(np.clip(one, -1, 1) @ judge.coefs_[0] + judge.intercepts_[0], 0) for one in (x, PIXELS)
        )
        first, second = np.cov(ours.T), np.cov(real.T)
        overlap = np.sqrt(np.abs(linalg.eigvals(first @ second))).sum()
        return np.sum((ours.mean(0) - real.mean(0)) ** 2) + np.trace(first + second) - 2 * overlap

    pipeline, inside = diffusers.DDPMPipeline.from_pretrained(folder), []
    torch.manual_seed(1)
    print(f"DPMSolverMultistepScheduler, 24 calls: {distance(dpm_solver(pipeline)):.3f}", flush=True)
    pipeline.unet.register_forward_pre_hook(lambda *_: inside.append(-time.perf_counter()))
    pipeline.unet.register_forward_hook(lambda *_: inside.append(time.perf_counter()))
    for seed, tau in enumerate((1.0, 0.01, 0.1, 10.0)):
        inside.clear()
        start = time.perf_counter()
        target = aj.from_diffusers(pipeline)
        made, calls = time.perf_counter() - start, len(inside) // 2
        result = aj.sample(jax.random.key(seed), target, aj.AOUP(tau), N, method="driven")
        whole = time.perf_counter() - start
        print(
            f"τ = {tau:g}, {result.method}, {result.score_calls} calls: {distance(result.positions):.3f}. "
            f"The target took {calls} calls and {made:.1f} s. "
            f"Of all {whole:.0f} s, {1 - sum(inside) / whole:.0%} was outside the network",
            flush=True,
        )


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "runs/digits-pipeline"))
