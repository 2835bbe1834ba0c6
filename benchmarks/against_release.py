"""Speed beside an earlier commit: python -m benchmarks.against_release [warm|cold] [COMMIT]

Each version runs in a process of its own. They take turns, so that drift in the machine's
speed hits both alike, and each gets the median of its turns.
"""

import contextlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

ROOT, RELEASE, TURNS = Path(__file__).parents[1], "a9ca6af", 5
CASES = [("diamond", "driven", 0.1, 400_000), ("diamond", "fox", 0.1, 400_000), ("diamond", "fox-hessian", 0.1, 65_536)]
CASES += [("diamond", "driven", 5, 400_000), ("ring", "shifted", 0.001, 400_000), ("ring", "driven", 1, 400_000)]
CASES += [("letter", "driven", 0.1, 65_536), ("picture", "driven", 0.1, 32_768)]
CASES += [("diamond", "auto", 1, 10**6), ("ring", "auto", 1, 10**6), ("letter", "auto", 1, 200_000)]
CASES += [("24-D mixture", "auto", 4, 20_000), ("48-D score", "auto", 1, 20_000)]
FIRSTS = ("a density", "another kind of target", "a score in 48-D", "another τ")


def many_dimensional() -> dict:
    import activejax as aj

    means, variances = 2 * np.random.default_rng(0).normal(size=(4, 24)), 1 / np.arange(1, 49)
    return {
        "24-D mixture": aj.targets.GaussianMixture(means, np.tile(np.eye(24), (4, 1, 1))),
        "48-D score": aj.from_score(lambda x, var: -x / (variances + var), 48),
    }


def first_samples() -> None:
    """Print the seconds that each of the first runs of a process takes, for 10,000 samples."""
    import jax

    import activejax as aj
    from benchmarks.cases import ring

    table, diamond, score = aj.from_log_density(ring, 2), aj.targets.diamond(), many_dimensional()["48-D score"]
    for target, tau in ((table, 1.0), (diamond, 1.0), (score, 1.0), (table, 2.0)):
        start = time.perf_counter()
        aj.sample(jax.random.key(0), target, aj.AOUP(tau), 10_000).positions.block_until_ready()
        print(time.perf_counter() - start)


def serve() -> None:
    """For each case's number on standard input, print the seconds that it takes."""
    import jax

    import activejax as aj
    from benchmarks.cases import picture, ring

    targets = {"diamond": aj.targets.diamond(), "ring": aj.from_log_density(ring, 2), "letter": aj.targets.letter_t()}
    targets |= {"picture": picture()[0], **many_dimensional()}
    for seed, line in enumerate(sys.stdin):
        (name, method, tau, n), start = CASES[int(line)], time.perf_counter()
        aj.sample(jax.random.key(seed), targets[name], aj.AOUP(tau), n, method=method).positions.block_until_ready()
        print(time.perf_counter() - start, flush=True)


@contextlib.contextmanager
def both_versions(commit: str) -> Iterator[tuple[Path, Path]]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "activejax"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        yield Path(folder), ROOT


def started(part: str, place: Path) -> subprocess.Popen:
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "JAX_ENABLE_COMPILATION_CACHE": "0"}
    command, pipes = [sys.executable, "-m", "benchmarks.against_release", part], subprocess.PIPE
    return subprocess.Popen(command, cwd=place, env=environment, text=True, bufsize=1, stdin=pipes, stdout=pipes)


def warm(commit: str = RELEASE) -> None:
    def seconds(worker: subprocess.Popen, case: int) -> float:
        print(case, file=worker.stdin)
        return float(worker.stdout.readline())

    with both_versions(commit) as places:
        workers = [started("serve", place) for place in places]
        print(f"{'samples a second':32}{commit:>12}{'now':>12}{'ratio':>8}")
        for case, (name, method, tau, n) in enumerate(CASES):
            turns = [[seconds(worker, case) for worker in workers] for _ in range(TURNS + 1)]
            before, now = n / np.median(turns[1:], axis=0)
            print(f"{f'{name}, {method}, τ = {tau:g}':32}{before:12,.0f}{now:12,.0f}{now / before:8.2f}", flush=True)
        for worker in workers:
            worker.communicate()


def cold(commit: str = RELEASE) -> None:
    with both_versions(commit) as places:
        turns = [[started("first_samples", place).communicate()[0].split() for place in places] for _ in range(3)]
    print(f"{'seconds':32}{commit:>12}{'now':>12}{'ratio':>8}")
    for name, before, now in zip(FIRSTS, *np.median(np.array(turns, float), axis=0), strict=True):
        print(f"{name:32}{before:12.2f}{now:12.2f}{now / before:8.2f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (warm, cold, serve, first_samples)}
    for name, *arguments in [sys.argv[1:]] if sys.argv[1:] else [["warm"], ["cold"]]:
        parts[name](*arguments)
