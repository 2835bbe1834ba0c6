"""CIFAR-10 pictures from Ho, Jain and Abbeel's model, by swimmers and by its own sampler: python -m benchmarks.cifar

It downloads 140 MB, and takes about a quarter of an hour on two cores. All three sheets take the same network calls.
"""

import os
import tempfile
import time

import diffusers
import jax
import matplotlib.pyplot as plt
import numpy as np
import torch

import activejax as aj
from activejax.base.checks import unwarned

NAME, SIDE = "google/ddpm-cifar10-32", 4


def main() -> None:
    pipeline, rows = diffusers.DDPMPipeline.from_pretrained(NAME, use_safetensors=True), []
    pipeline.unet.register_forward_pre_hook(lambda _, given: rows.append(len(given[0])))
    for turn in ("first", "second"):
        rows.clear()
        start, target = time.perf_counter(), aj.from_diffusers(pipeline)
        print(f"The {turn} from_diffusers: {sum(rows)} evaluations, {time.perf_counter() - start:.0f} s", flush=True)

    key, run, start = jax.random.key(0), aj.simulation(target, aj.AOUP(tau=1.0)), time.perf_counter()
    swum = aj.sample(key, None, None, SIDE**2, method=run)
    print(
        f"{swum.method}, drive {swum.drive:g}: {swum.force_over_thrust:.2f} thrusts, {swum.score_calls} calls and "
        f"{(time.perf_counter() - start) / SIDE**2:.0f} s a picture, {swum.lost.sum()} lost",
        flush=True,
    )
    with unwarned():
        still = aj.sample(key, None, aj.AOUP(tau=1.0, D=1e-12), SIDE**2, method=run)
    own = pipeline(SIDE**2, torch.manual_seed(0), swum.score_calls, output_type="np").images
    sheets = {
        "swimmers at Dτ = 1": np.moveaxis(swum.shaped, 1, -1) / 2 + 0.5,
        "diffusers' own sampler": own,
        "the swimming switched off": np.moveaxis(still.shaped, 1, -1) / 2 + 0.5,
    }
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.6), layout="constrained")
    for ax, (title, pictures) in zip(axes, sheets.items(), strict=True):
        print(f"{title}: a pixel has the s.d. {2 * np.std(pictures, axis=0, ddof=1).mean():.2f}")
        framed = np.pad(np.clip(pictures, 0, 1), [(0, 0), (1, 1), (1, 1), (0, 0)], constant_values=1)
        ax.imshow(np.vstack([np.hstack(row) for row in np.split(framed, SIDE)]), interpolation="nearest")
        ax.set_title(title)
        ax.axis("off")
    figure.savefig("docs/images/cifar.png", dpi=90)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ["XDG_CACHE_HOME"]:  # so that the first check is a real one
        main()
