"""What the sampler's loop would launch and move on an A100: python -m benchmarks.gpu_kernels

It compiles for that GPU without one, through a private part of JAX, and runs nothing. Beside jax 0.10.1, install:
    pip install --no-deps jax-cuda12-pjrt==0.10.1 jax-cuda12-plugin==0.10.1
    pip install --no-deps nvidia-cuda-nvcc-cu12 nvidia-cuda-runtime-cu12
"""

import math
import os
import re

os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"

import jax
import numpy as np

import activejax as aj
from activejax.engine.jobs import Job, integrate
from activejax.engine.running import job_for
from benchmarks.cases import picture, ring

N = 3 * 2**18  # no other array's size is a multiple of this
A100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "core_count": 108,
    "fpus_per_core": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 80 * 10**9,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
}


def compiled_for_a100(job: Job) -> str:
    figures = " ".join(f"{name}: {value}" for name, value in A100.items())
    config = f'gpu_device_info {{ {figures} cuda_compute_capability {{ major: 8 }} }} platform_name: "CUDA"'
    config += " dnn_version_info { major: 9 minor: 10 }"
    topology = jax._src.xla_bridge._topology_factories["cuda"]("a100", target_config=config, topology="1x1x1")
    place = jax.sharding.SingleDeviceSharding(topology._make_compile_only_devices()[0])
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=place), job)
    run = jax.jit(lambda job: integrate(job, jax.numpy.arange(N, dtype=np.uint32)).positions)
    return run.lower(shapes).compile().as_text()


def bytes_a_particle(types: str) -> float:
    total = 0.0
    for bits, sides in re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]+)\]", types):
        count = math.prod(map(int, sides.split(",")))
        total += (count % N == 0) * count / N * int(bits or 8) / 8
    return total


def launched_by(text: str, name: str) -> tuple[float, int]:
    """The bytes that a computation moves for each particle, and its kernels and copies, on its busiest branch."""
    body = text.split(f"\n{name} (")[1].split("\n}")[0]
    lines = re.findall(r"(%[\w.-]+) = (.*?) ([a-z-]+)\((.*?)\)(.*)", body)
    sizes = {value: bytes_a_particle(types) for value, types, *_ in lines}
    launched = [line for line in lines if line[2] in ("fusion", "custom-call", "copy")]
    touched = (value for line in launched for value in (line[0], *re.findall(r"%[\w.-]+", line[3])))
    moved, kernels = sum(sizes.get(value, 0) for value in touched), len(launched)
    for *_, rest in (line for line in lines if line[2] == "conditional"):
        names = re.findall(r"%[\w.-]+", rest.split("metadata")[0])
        branches = [
            launched_by(text, one) for one in names if "body=" not in text.split(f"\n{one} (")[1].split("\n}")[0]
        ]
        more = max(branches, default=(0, 0))
        moved, kernels = moved + more[0], kernels + more[1]
    return moved, kernels


def busiest_loop(text: str) -> tuple[float, int]:
    """The outermost one, which takes the steps. A branch with a loop of its own is for steps that have no grid."""
    return launched_by(text, re.findall(r"body=(%[\w.-]+)", text.split("\nENTRY ")[1])[0])


if __name__ == "__main__":
    diamond, table = aj.targets.diamond(), aj.from_log_density(ring, 2)
    cases = [("diamond", diamond, 0.01), ("diamond", diamond, 5), ("ring", table, 0.001), ("ring", table, 1)]
    for name, target, tau in [*cases, ("letter", aj.targets.letter_t(), 1), ("picture", picture()[0], 1)]:
        dynamics = aj.simulation(target, aj.AOUP(tau)).candidates[0]
        moved, kernels = busiest_loop(compiled_for_a100(job_for(dynamics, jax.random.key(0))))
        rows, grids = dynamics.steps + 1, dynamics.grids
        gridded = 0 if grids is None else min(int(grids.last_row) + 1, rows)
        print(f"{name}, τ = {tau}: {kernels} kernels and {moved:.0f} B a step. {gridded} of {rows} steps have a grid")
