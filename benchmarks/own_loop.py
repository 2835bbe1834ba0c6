"""Training and sampling as parts: python -m benchmarks.own_loop [tilting|examples|memory]"""

import re
import resource
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
from flax import nnx

import activejax as aj
from tests import oracles

KEY = jax.random.key(0)


def tilting() -> None:
    for dim in (4, 32):
        for seed in range(2):
            case, start = oracles.TiltedMixture.at_random(dim, seed), time.perf_counter()
            whole = aj.targets.GaussianMixture(case.means, case.variances[:, None, None] * np.eye(dim), case.weights)
            prior = aj.from_score(lambda x, var, whole=whole: whole.score(x[None], var)[0], dim)
            tilted, seconds = aj.tilt(prior, case.log_weight), time.perf_counter() - start
            weights, means = case.errors(aj.sample(KEY, tilted, aj.AOUP(1e-3), 200_000).positions)
            print(
                f"{dim}-D: weights within {weights:.3f}, means within {means:.3f} s.d., in {seconds:.0f} s", flush=True
            )


def examples() -> None:
    """The manual's page, at its full size."""
    blocks, page = re.findall(r"```python\n(.*?)```", Path("docs/own-loop.md").read_text(), re.DOTALL), {}

    def samples(model: aj.Target) -> np.ndarray:
        return np.asarray(aj.sample(KEY, model, aj.AOUP(1e-3), 50_000).positions)

    exec(blocks[0], page)
    for name, model in (("a loop of one's own", page["model"]), ("train", aj.train(KEY, page["data"], steps=2000))):
        print(f"{name}: error {oracles.diamond_cells().ratio(samples(model)):.2f}", flush=True)
    exec(blocks[1], page)
    before, after = (samples(one)[:, 0].mean() for one in (page["model"], page["model"].with_params(page["params"])))
    print(f"tuning moves the mean from {before:.2f} to {after:.2f}", flush=True)
    exec(blocks[3], page)
    truth, pictures = page["digits"][0].ravel(), (page["seen"], page["digits"].mean(axis=0), page["restored"])
    errors = (np.sqrt(np.mean((np.ravel(picture) - truth) ** 2)) for picture in pictures)
    print("r.m.s. error of a pixel: blurred {:.2f}, the mean digit {:.2f}, restored {:.2f}".format(*errors))


def memory(rows: str = "") -> None:
    if not rows:
        for count in (400_000, 4_000_000):
            subprocess.run([sys.executable, "-m", "benchmarks.own_loop", "memory", str(count)], check=True)
        return
    generator, small = np.random.default_rng(0), aj.networks.MLP(8, width=16, depth=2, rngs=nnx.Rngs(0))
    aj.train(
        KEY,
        (generator.normal(size=(1000, 8)) for _ in range(int(rows) // 1000)),
        network=small,
        steps=8000,
        batch_size=1024,
    )
    print(f"{int(rows):,} rows: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB at most", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (tilting, examples, memory)}
    for name, *arguments in [sys.argv[1:]] if sys.argv[1:] else [[name] for name in parts]:
        parts[name](*arguments)
