"""activejax and its peers in one run: python -m benchmarks.speed [goals|own_targets|peers|scaling|start_up]

Needs the `benchmark` extra. Runs on JAX's default device, so on a GPU if there is one. Times are warm. Contenders
take turns, so that drift in the machine's speed hits all alike, and each gets the median of its turns. Memory is
XLA's own figure for a compiled program, and the traced peak for NumPy.
"""

import collections
import functools
import platform
import re
import resource
import subprocess
import sys
import tempfile
import time
import timeit
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import activejax as aj
from activejax.engine.chunks import bytes_for, default_chunk
from activejax.engine.running import job_for
from benchmarks import peers as others
from benchmarks.cases import picture, ring, ring_cells
from tests import oracles

KEY, N = jax.random.key(0), 50_000
DIAMOND, PARTICLE, CELLS = aj.targets.diamond(), aj.AOUP(others.TAU), oracles.diamond_cells()


ON_CPU = jax.default_backend() == "cpu"
TURNS, TURN_SECONDS = 3, 1.5
PATIENCE = 20  # seconds, after which a contender gets no more turns


class Contender(NamedTuple):
    name: str
    n: int
    run: Callable[[], Any]  # gives the positions
    compile_seconds: float
    megabytes: float
    cells: oracles.Cells = CELLS


def best_time(call: Callable[[], Any], repeats: int) -> float:
    return min(timeit.repeat(lambda: jax.block_until_ready(call()), number=1, repeat=repeats))


def megabytes(compiled: Any) -> float:
    memory = compiled.memory_analysis()
    return (memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6


def ours(
    name: str, n: int, target: aj.Target = DIAMOND, method: str = "driven", tau: float = others.TAU, **options: Any
) -> Contender:
    def run() -> jax.Array:
        return aj.sample(KEY, target, aj.AOUP(tau), n, method=method, **options).positions

    start = time.perf_counter()
    job = job_for(aj.simulation(target, aj.AOUP(tau), method, **options).candidates[0], KEY)
    size = bytes_for(job, default_chunk(job, n))  # which compiles it
    return Contender(name, n, run, time.perf_counter() - start, 2e-6 * size + 16e-6 * n)


def peer(name: str, make: Callable[..., jax.Array], n: int) -> Contender:
    start = time.perf_counter()
    compiled = jax.jit(make, static_argnums=1).lower(KEY, n).compile()
    return Contender(name, n, lambda: compiled(KEY), time.perf_counter() - start, megabytes(compiled))


def in_numpy(n: int) -> Contender:
    tracemalloc.start()
    others.numpy_loop(n, steps=10)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return Contender("NumPy, force worked out by hand", n, lambda: others.numpy_loop(n), 0, peak)


def race(title: str, contenders: list[Contender]) -> list[float]:
    """Print a table, and give each contender's particles a second."""
    turns, outputs = [[] for _ in contenders], {}
    for _ in range(TURNS):
        for index, contender in enumerate(contenders):
            if sum(turns[index]) < PATIENCE:
                start, calls = time.perf_counter(), 0
                while time.perf_counter() < start + TURN_SECONDS:
                    outputs[index], calls = jax.block_until_ready(contender.run()), calls + 1
                turns[index].append((time.perf_counter() - start) / calls)
    rates = [contender.n / np.median(seconds) for contender, seconds in zip(contenders, turns, strict=True)]
    print(f"\n{title}\n{'':34}{'n':>7}{'particles/s':>13}{'× first':>9}{'TV/floor':>10}{'compile s':>11}{'MB':>7}")
    for index, (contender, rate) in enumerate(zip(contenders, rates, strict=True)):
        print(
            f"{contender.name:34}{contender.n:7}{rate:13,.0f}{rate / rates[0]:9.1f}"
            f"{contender.cells.ratio(outputs[index]):10.2f}"
            f"{contender.compile_seconds:11.1f}{contender.megabytes:7.1f}",
            flush=True,
        )
    return rates


def peers() -> None:
    n = 8192 if ON_CPU else 2**18  # smaller batches slow the peers down
    contenders = [
        peer("diffrax, Fox, 6,000 steps", others.diffrax_on_paper_grid, n),
        ours("activejax, fox, the same steps", n, method="fox", schedule="paper"),
        peer("plain lax.scan, the same", others.plain_scan, n),
        in_numpy(2048),
        ours("activejax, fox", 4 * N, method="fox"),
        ours("activejax, the default", 4 * N, method="auto"),
        ours("activejax, driven", 4 * N),
    ]
    race("The diamond at τ = 0.1.", contenders)
    accuracy()


def accuracy() -> None:
    """At one n, large enough to tell them apart. Our copy of the peers' law and grid stands in for them."""
    cases = {"the peers' law and grid": ("fox", "paper")} | {name: (name, "auto") for name in ("fox", "auto", "driven")}
    ratios = {
        name: CELLS.ratio(aj.sample(KEY, DIAMOND, PARTICLE, N, method=method, schedule=schedule))
        for name, (method, schedule) in cases.items()
    }
    print(f"TV/floor at n = {N:,}:", ", ".join(f"{ratio:.2f} for {name}" for name, ratio in ratios.items()))


RING = "lambda x: -((jax.numpy.linalg.norm(x) - 3) ** 2) / 0.2"


def process_seconds(*arguments: str) -> float:
    return best_time(
        lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True).returncode, 1
    )


def goals() -> None:
    bare = min(process_seconds("-c", "import jax; jax.jit(lambda x: x + 1)(1.0)") for _ in range(3))
    code = f"import jax, activejax as aj; target = aj.from_log_density({RING}, 2); "
    code += "aj.sample(jax.random.key(0), target, aj.AOUP(0.005), 10_000)"
    cold = min(process_seconds("-c", code) for _ in range(2))
    print(f"\nA new process to 10,000 samples of a ring, over a bare jit: {cold / bare:.1f} ({cold:.1f} s)")
    for name, target, tau in (("the diamond", DIAMOND, 0.1), ("a ring", aj.from_log_density(ring, 2), 0.005)):
        run = aj.simulation(target, aj.AOUP(tau), "driven")
        seconds = best_time(lambda run=run: aj.sample(KEY, None, None, 4 * N, method=run).positions, 5)
        print(f"A particle-step on {name}: {seconds / (4 * N) / (len(run.times) - 1) * 1e9:.0f} ns")

    def spread(tau: float, n: int = 16_384) -> jax.Array:
        return aj.sample(KEY, DIAMOND, aj.AOUP(tau), n, method="driven").positions.var()

    forward, backward = (best_time(lambda fn=fn: fn(0.1), 4) for fn in (jax.jit(spread), jax.jit(jax.grad(spread))))
    print(f"jax.grad through sample, over the forward run: {backward / forward:.1f}")

    def one(key: jax.Array) -> jax.Array:
        return aj.sample(key, DIAMOND, PARTICLE, 1, method="driven").positions

    outside, inside = (best_time(lambda fn=fn: fn(KEY), 40) for fn in (one, jax.jit(one)))
    print(
        f"One particle outside jit, over inside: {outside / inside:.1f} ({1e3 * outside:.1f} ms, {1e3 * inside:.1f} ms)"
    )


def own_targets() -> None:
    (face, face_cells), table = picture(), aj.from_log_density(ring, 2)
    contenders = [
        ours("the diamond", 4 * N),
        ours("a ring, as a log-density", 4 * N, table, tau=0.005)._replace(cells=ring_cells()),
        ours("a picture", 4 * N, face, tau=1e-4)._replace(cells=face_cells),
        ours("the diamond, learned", N, aj.train(KEY, DIAMOND.draw(KEY, 100_000), steps=2000)),
    ]
    # The fewest MALA steps that are as accurate as ours.
    wanted = max(contenders[1].cells.ratio(contenders[1].run()), 1.0) + 0.05
    chains = jax.jit(functools.partial(others.mala, ring), static_argnums=1)
    steps = next(
        (steps for steps in (8, 16, 32, 64, 128) if ring_cells().ratio(chains(KEY, 4 * N, steps)) < wanted), 256
    )
    contenders.append(
        peer(f"the ring by BlackJAX, {steps} MALA steps", lambda key, n: chains(key, n, steps), 4 * N)._replace(
            cells=ring_cells()
        )
    )
    rates = race("What users bring.", contenders)
    print(f"The ring over MALA: {rates[1] / rates[-1]:.2f}")


def device_name() -> str:
    device = jax.devices()[0]
    details = Path("/proc/cpuinfo")
    if (
        device.platform == "cpu"
        and details.exists()
        and (found := re.search(r"model name\s*: (.*)", details.read_text()))
    ):
        return found[1]
    return device.device_kind


def scaling() -> None:
    best_time(lambda: aj.sample(KEY, DIAMOND, PARTICLE, N, method="driven"), 1)
    before, costs = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, collections.defaultdict(list)
    small = [*[10**5] * 8, 10**6] * 2
    for n in (*small, 10**7, *small):  # on both sides, so that drift in the machine's speed hits all alike
        costs[n].append(best_time(lambda n=n: aj.sample(KEY, DIAMOND, PARTICLE, n, method="driven"), 1) / n)
    growth = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1e3
    print("\nµs a particle:", ", ".join(f"{np.mean(each) * 1e6:.2f} at n = {n:,}" for n, each in costs.items()))
    print(f"Peak memory grew by {growth:.0f} MB.", flush=True)
    for k, dim in ((1000, 2), (10, 100)):
        means = np.random.default_rng(0).normal(size=(k, dim)) * 10
        target = aj.targets.GaussianMixture(means, np.tile(np.eye(dim), (k, 1, 1)))
        first, warm = (
            best_time(lambda target=target: aj.sample(KEY, target, PARTICLE, 256, method="driven"), 1) for _ in range(2)
        )
        print(f"{k} components in {dim}-D compile in {first - warm:.1f} s")


def start_up() -> None:
    code = "import jax, time; t = time.perf_counter(); "
    code += "import activejax as aj; aj.sample, aj.targets; print(time.perf_counter() - t)"
    added = min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(3))
    print(f"\nImporting activejax and its sampler adds {added:.2f} s to jax.")
    with tempfile.TemporaryDirectory() as folder:
        demo = [
            process_seconds("-m", "activejax", "sample", "--config", "diamond", "--out", folder, "--overwrite")
            for _ in range(4)
        ]
    print("The command on the diamond, four times:", ", ".join(f"{one:.1f} s" for one in demo))


if __name__ == "__main__":
    print(f"Python {platform.python_version()}, jax {jax.__version__}, {device_name()}")
    parts = {part.__name__: part for part in (goals, own_targets, scaling, peers, start_up)}
    for name in sys.argv[1:] or parts:
        jax.clear_caches()  # or one part would compile for the next
        parts[name]()
