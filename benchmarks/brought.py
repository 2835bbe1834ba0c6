"""Densities that people bring, with random numbers and axes: python -m benchmarks.brought [NAME...] [--seeds 0 1 2]"""

import argparse
import sys
import time
import warnings

import jax
import numpy as np

import activejax as aj
from tests.brought_densities import CASES


def measured(name: str, seed: int, method: str) -> None:
    case, start = CASES[name](np.random.default_rng(seed)), time.perf_counter()
    with warnings.catch_warnings(record=True, action="always", category=aj.ActivejaxWarning) as caught:
        target = case.make()
        fitted = time.perf_counter()
        result = aj.sample(jax.random.key(seed), target, aj.AOUP(0.1), 20_000, method=method)
    print(f"{name}, seed {seed}: fit {fitted - start:.0f} s, sampling {time.perf_counter() - fitted:.0f} s, {target}")
    for what, (found, exact, tolerance) in case.errors(result).items():
        print(
            f"    {what}: {found:.4f} for {exact:.4f} ± {tolerance:.3f}", "MISS" * int(abs(found - exact) > tolerance)
        )
    for warning in caught:
        print(f"    warned: {warning.message}")
    sys.stdout.flush()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--method", default="auto")
    flags = parser.parse_args()
    for name in flags.names:
        for seed in flags.seeds:
            measured(name, seed, flags.method)
