"""Warm throughput beside an earlier commit: python -m benchmarks.against_release [COMMIT]

Each version runs in a process of its own. They take turns, so that drift in the machine's
speed hits both alike, and each gets the median of its turns.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np

ROOT, RELEASE, TURNS = Path(__file__).parents[1], "6812859", 9
CASES = [("diamond", "driven", 0.1, 400_000), ("diamond", "fox", 0.1, 400_000), ("diamond", "fox-hessian", 0.1, 65_536)]
CASES += [("diamond", "driven", 5, 400_000), ("ring", "shifted", 0.001, 400_000), ("ring", "driven", 1, 400_000)]
CASES += [("letter", "driven", 0.1, 65_536), ("picture", "driven", 0.1, 32_768)]


def serve() -> None:
    """For each case's number on standard input, print the seconds that it takes."""
    import jax

    import activejax as aj
    from benchmarks.cases import picture, ring

    targets = {"diamond": aj.targets.diamond(), "ring": aj.from_log_density(ring, 2), "letter": aj.targets.letter_t()}
    targets["picture"] = picture()[0]
    for seed, line in enumerate(sys.stdin):
        (name, method, tau, n), start = CASES[int(line)], time.perf_counter()
        aj.sample(jax.random.key(seed), targets[name], aj.AOUP(tau), n, method=method).positions.block_until_ready()
        print(time.perf_counter() - start, flush=True)


def main(commit: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "activejax"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        command = [sys.executable, "-m", "benchmarks.against_release", "--serve"]
        options = {"env": {**os.environ, "PYTHONPATH": str(ROOT)}, "text": True, "bufsize": 1}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        workers = [subprocess.Popen(command, cwd=place, **options, **pipes) for place in (folder, ROOT)]

        def seconds(worker: subprocess.Popen, case: int) -> float:
            print(case, file=worker.stdin)
            return float(worker.stdout.readline())

        print(f"{'samples a second':32}{commit:>12}{'now':>12}{'ratio':>8}")
        for case, (name, method, tau, n) in enumerate(CASES):
            turns = [[seconds(worker, case) for worker in workers] for _ in range(TURNS + 1)]
            before, now = n / np.median(turns[1:], axis=0)
            print(f"{f'{name}, {method}, τ = {tau:g}':32}{before:12,.0f}{now:12,.0f}{now / before:8.2f}", flush=True)
        for worker in workers:
            worker.communicate()


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main(*sys.argv[1:] or [RELEASE])
