"""A few minutes' check of activejax on your GPU: python -m benchmarks.device

It holds the device's samples to the CPU's, tries chunk sizes, and prints a table. Please send us that table.
"""

import time
from collections.abc import Callable

import jax
import numpy as np
from scipy import stats

import activejax as aj
from benchmarks.cases import ring

KEY, COMPARED, SECONDS = jax.random.key(0), 20_000, 2.0


def learned() -> aj.Target:
    return aj.train(KEY, np.asarray(aj.targets.diamond().draw(KEY, 5000)), steps=500)


def in_32_dimensions() -> aj.Target:
    return aj.targets.GaussianMixture(np.random.default_rng(0).normal(size=(4, 32)), np.tile(np.eye(32), (4, 1, 1)))


CASES: dict[str, tuple[Callable[[], aj.Target], str]] = {
    "diamond": (aj.targets.diamond, "auto"),
    "ring, a table": (lambda: aj.from_log_density(ring, 2), "driven"),
    "mixture in 32-D": (in_32_dimensions, "auto"),
    "network": (learned, "driven"),
}


def sampled(target: aj.Target, method: str, n: int, chunk: int | None = None) -> np.ndarray:
    return np.asarray(aj.sample(KEY, target, aj.AOUP(1.0), n, method=method, chunk_size=chunk).positions)


def rate(target: aj.Target, method: str, n: int, chunk: int | None) -> str:
    try:
        sampled(target, method, n, chunk)
    except ValueError:
        return "too large"
    start = time.perf_counter()
    sampled(target, method, n, chunk)
    return f"{n / (time.perf_counter() - start):,.0f}"


def main() -> None:
    device = jax.devices()[0]
    chunks = [None, 2**10, 2**13] if device.platform == "cpu" else [None, 2**14, 2**17, 2**20]
    print(f"activejax {aj.__version__}, jax {jax.__version__}, {jax.device_count()} × {device.device_kind}\n")
    print(
        "| target | KS distance from the CPU | samples a second, by chunk: "
        + " | ".join(str(c or "default") for c in chunks)
        + " |"
    )
    print("|---" * (2 + len(chunks)) + "|")
    for name, (make, method) in CASES.items():
        target = jax.device_get(make())
        with jax.default_device(jax.devices("cpu")[0]):
            wanted = sampled(target, method, COMPARED)
        distance = stats.ks_2samp(sampled(target, method, COMPARED), wanted, method="asymp").statistic.max()
        start = time.perf_counter()
        sampled(target, method, COMPARED)
        n = int(np.clip(COMPARED * SECONDS / (time.perf_counter() - start), COMPARED, 2**22))
        n = n if device.platform == "cpu" else max(n, chunks[-1])
        verdict = "ok" if distance < 2 / COMPARED**0.5 else "WRONG"  # the key is the same, so they nearly coincide
        print(
            f"| {name} | {distance:.4f}, {verdict} |", *(f"{rate(target, method, n, c)} |" for c in chunks), flush=True
        )


if __name__ == "__main__":
    main()
