"""activejax and its peers in one run: python -m benchmarks.speed [peers|short_grid|scaling|start_up]

Needs the `benchmark` extra. Runs on JAX's default device, so on a GPU if there is one. Times are warm, and
the best of several. Memory is XLA's own figure for a compiled program, and the traced peak for NumPy.
"""

import collections
import platform
import resource
import subprocess
import sys
import tempfile
import time
import timeit
import tracemalloc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import activejax as aj
from activejax import execution, sampling
from benchmarks import peers as others
from tests import oracles

KEY, N = jax.random.key(0), 50_000
DIAMOND, PARTICLE, CELLS = aj.targets.diamond(), aj.AOUP(others.TAU), oracles.diamond_cells()


class Row(NamedTuple):
    name: str
    n: int
    seconds: float
    compile_seconds: float
    megabytes: float
    accuracy: float  # TV over the floor at this n

    def rate(self) -> float:
        return self.n / self.seconds


def best_time(call: Callable[[], Any], repeats: int) -> float:
    return min(timeit.repeat(lambda: jax.block_until_ready(call()), number=1, repeat=repeats))


def megabytes(compiled: Any) -> float:
    memory = compiled.memory_analysis()
    return (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6


def ours(name: str, n: int, target: aj.Target = DIAMOND, repeats: int = 5, **options: Any) -> Row:
    def call() -> jax.Array:
        return aj.sample(KEY, target, PARTICLE, n, **options).positions

    first, seconds = best_time(call, 1), best_time(call, repeats)
    job = sampling.prepare(KEY, target, PARTICLE, **{"method": "shifted", **options})
    chunk = execution.compile_chunk(job, execution.default_chunk(job, n), None)
    return Row(name, n, seconds, max(first - seconds, 0), 2 * megabytes(chunk) + 16e-6 * n, CELLS.ratio(call()))


def peer(name: str, make: Callable[..., jax.Array], sizes: tuple[int, ...], repeats: int = 2) -> Row:
    """At whichever batch size suits it best."""
    rows = []
    for n in sizes:
        start = time.perf_counter()
        compiled = jax.jit(make, static_argnums=1).lower(KEY, n).compile()
        compile_seconds, outputs = time.perf_counter() - start, []
        seconds = best_time(lambda run=compiled, kept=outputs: kept.append(run(KEY)) or kept[-1], repeats)
        accuracy = CELLS.ratio(outputs[-1])
        rows.append(Row(name, n, seconds, compile_seconds, megabytes(compiled), accuracy))
    return max(rows, key=Row.rate)


def show(title: str, rows: list[Row]) -> None:
    print(f"\n{title}\n{'':36}{'n':>7}{'particles/s':>13}{'× first':>9}{'TV/floor':>10}{'compile s':>11}{'MB':>7}")
    for row in rows:
        ratio = row.rate() / rows[0].rate()
        print(
            f"{row.name:36}{row.n:7}{row.rate():13,.0f}{ratio:9.1f}{row.accuracy:10.2f}"
            f"{row.compile_seconds:11.1f}{row.megabytes:7.1f}",
            flush=True,
        )


def peers() -> None:
    sizes = (8192,) if jax.default_backend() == "cpu" else (2**14, 2**18)  # smaller batches slow the peers down
    tracemalloc.start()
    others.numpy_loop(2048, steps=10)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    start = time.perf_counter()
    positions = others.numpy_loop(2048)
    in_numpy = Row(
        "NumPy, force worked out by hand", 2048, time.perf_counter() - start, 0, peak, CELLS.ratio(positions)
    )
    rows = [
        peer("diffrax, Hessian force", others.diffrax_on_paper_grid, sizes, 1),
        peer("plain lax.scan, Hessian force", others.plain_scan, sizes, 1),
        in_numpy,
        ours("activejax, fox, the same grid", sizes[-1], repeats=2, method="fox", schedule="paper"),
        ours("activejax, default (48 steps)", 4 * N, repeats=10),
    ]
    show("The diamond at τ = 0.1. The first four take the paper's 6,000 steps.", rows)
    accuracy = CELLS.ratio(aj.sample(KEY, DIAMOND, PARTICLE, sizes[-1]))
    print(f"At the peers' n, the default has a TV/floor of {accuracy:.2f}.")
    draw = jax.jit(others.noise_alone, static_argnums=(1, 2))
    noise = min(best_time(lambda n=n: draw(KEY, n, 48), 4) / n for n in (8192, 4 * N))
    ratio = 1 / rows[4].rate() / noise
    print(f"One default step costs {ratio:.2f} times the drawing of its noise ({noise / 48 * 1e9:.0f} ns).")


def short_grid() -> None:
    learned = aj.train(KEY, DIAMOND.draw(KEY, 100_000), steps=2000)
    for name, target, sizes in (("the diamond", DIAMOND, (8192, N)), ("a learned score", learned, (2048, 8192))):
        job = sampling.prepare(KEY, target, PARTICLE, "shifted")
        solve = others.diffrax_on_grid(aj.force(target, PARTICLE), job.plan)
        rows = [peer("diffrax, one force call a step", solve, sizes), ours("activejax", sizes[1], target, repeats=2)]
        show(f"Our grid and our force function, for {name}", rows)


def scaling() -> None:
    best_time(lambda: aj.sample(KEY, DIAMOND, PARTICLE, N), 1)
    before, costs = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, collections.defaultdict(list)
    small = [*[10**5] * 8, 10**6] * 2
    for n in (*small, 10**7, *small):  # on both sides, so that drift in the machine's speed hits all alike
        costs[n].append(best_time(lambda n=n: aj.sample(KEY, DIAMOND, PARTICLE, n), 1) / n)
    growth = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1e3
    print("\nµs a particle:", ", ".join(f"{np.mean(each) * 1e6:.2f} at n = {n:,}" for n, each in costs.items()))
    print(f"Peak memory grew by {growth:.0f} MB.", flush=True)
    for k, dim in ((1000, 2), (10, 100)):
        means = np.random.default_rng(0).normal(size=(k, dim)) * 10
        target = aj.targets.GaussianMixture(means, np.tile(np.eye(dim), (k, 1, 1)))
        first, warm = (best_time(lambda target=target: aj.sample(KEY, target, PARTICLE, 256), 1) for _ in range(2))
        print(f"{k} components in {dim}-D compile in {first - warm:.1f} s")


def start_up() -> None:
    def seconds(*arguments: str) -> float:
        return best_time(
            lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True).returncode, 1
        )

    code = "import jax, time; t = time.perf_counter(); "
    code += "import activejax as aj; aj.sample, aj.targets; print(time.perf_counter() - t)"
    added = min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(3))
    print(f"\nImporting activejax and its sampler adds {added:.2f} s to jax.")
    with tempfile.TemporaryDirectory() as folder:
        demo = [
            seconds("-m", "activejax", "sample", "--config", "diamond", "--out", folder, "--overwrite")
            for _ in range(4)
        ]
    print("The demo's command, four times:", ", ".join(f"{one:.1f} s" for one in demo))


if __name__ == "__main__":
    print(f"Python {platform.python_version()}, jax {jax.__version__}, {jax.devices()[0].device_kind}")
    parts = {part.__name__: part for part in (scaling, peers, short_grid, start_up)}
    for name in sys.argv[1:] or parts:
        parts[name]()
