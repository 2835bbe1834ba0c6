"""Two hierarchies in 100-D beside NUTS, each in a new process: python -m benchmarks.hierarchies [SEED]

Both make 20,000 draws. The reference is a grid for the beta-binomial, and 200,000 draws of NUTS for the volatility.
"""

import multiprocessing
import sys
import time
import warnings

import jax
import numpy as np

import activejax as aj
from benchmarks.posteriors import moments, nuts
from tests import brought_densities as brought


def timed(name: str, seed: int, sampler: str) -> tuple[dict, float]:
    model, start = getattr(brought, name)(np.random.default_rng(seed)), time.perf_counter()
    warnings.simplefilter("always", aj.ActivejaxWarning)
    if sampler in ("NUTS", "reference"):
        if sampler == "reference" and name == "beta_binomial":
            return brought.exact_beta_binomial(model), 0.0
        draws = nuts(model, {}, 5000 if sampler == "NUTS" else 50_000)
    else:
        draws = aj.sample(jax.random.key(0), aj.from_numpyro(model), aj.AOUP(0.1), 20_000, method=sampler).tree
    return moments(draws), time.perf_counter() - start


def in_new_process(*arguments) -> tuple[dict, float]:
    with multiprocessing.get_context("spawn").Pool(1) as process:
        return process.apply(timed, arguments)


if __name__ == "__main__":
    seed = int(sys.argv[1]) if sys.argv[1:] else 0
    for name in ("beta_binomial", "volatility"):
        truth = in_new_process(name, seed, "reference")[0]
        for sampler in ("auto", "NUTS"):
            found, seconds = in_new_process(name, seed, sampler)
            shifts, ratios = (
                np.hstack([np.abs(found[site][part] - truth[site][part]) / truth[site][1] for site in truth])
                for part in (0, 1)
            )
            print(
                f"{name:15}{sampler:7}{seconds:5.0f} s, means within {shifts.max():.3f} s.d., s.d.s {ratios.max():.3f}",
                flush=True,
            )
