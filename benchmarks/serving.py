"""The first batch of a new process: from a saved run, and in an earlier release from the saved model.

python -m benchmarks.serving [COMMIT]

The time is that of the whole process, imports included. The two take turns, and each gets the mean of two.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.against_release import RELEASE, both_versions

START = "import jax, numpy as np, activejax as aj; key, swimmer = jax.random.key(0), aj.AOUP(1.0); "
DATA = "rng = np.random.default_rng(0); labels = rng.integers(5, size=20_000); "
DATA += "rows = 4 * rng.normal(size=(5, {dim}))[labels] + rng.normal(size=(20_000, {dim})); "
CASES = {"2-D": (2, False), "2-D, with conditions": (2, True), "16-D": (16, False), "16-D, with conditions": (16, True)}


def seconds(code: str, place: Path) -> float:
    start, settings = time.perf_counter(), {**os.environ, "PYTHONPATH": "", "JAX_ENABLE_COMPILATION_CACHE": "0"}
    subprocess.run([sys.executable, "-c", START + code], cwd=place, env=settings, check=True)
    return time.perf_counter() - start


def main(commit: str = RELEASE) -> None:
    print(f"{'seconds for 1,024 samples':32}{commit:>12}{'now':>12}{'ratio':>8}")
    with both_versions(commit) as (old, new), tempfile.TemporaryDirectory() as folder:
        model, run = (repr(str(Path(folder, name))) for name in ("model.aj", "run.aj"))
        for name, (dim, has_conditions) in CASES.items():
            labels, wanted = ("labels", "np.arange(1024) % 5") if has_conditions else (None, None)
            seconds(
                DATA.format(dim=dim) + f"aj.save({model}, aj.train(key, rows, conditions={labels}, steps=3000))", old
            )
            seconds(f"aj.save({run}, aj.simulation(aj.load({model}), swimmer))", new)
            before = f"aj.sample(key, aj.load({model}), swimmer, 1024, conditions={wanted})"
            now = f"aj.sample(key, None, None, 1024, method=aj.load({run}), conditions={wanted})"
            first, second = np.mean([(seconds(before, old), seconds(now, new)) for _ in range(2)], axis=0)
            print(f"{name:32}{first:12.1f}{second:12.1f}{second / first:8.2f}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
