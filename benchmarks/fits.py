"""Surrogates of densities drawn at random:

python -m benchmarks.fits [FAMILY...] [--seeds 0 1] [--without PART...] [--nuts]

The errors are of the surrogate's own draws, at their worst over the axes. `--without` switches parts of the fit off,
to show what each is worth. `--nuts` adds four chains of NumPyro's NUTS, which start from draws of the answer.
"""

import argparse
import contextlib
import time
import warnings
from unittest import mock

import jax
import numpy as np

import activejax as aj
from tests.random_densities import FAMILIES

PARTS = {  # the function, and what stands in for it
    "variational": ("fitting.search.mean_field", lambda *_: None),
    "conditioning": ("charts.hierarchies._MOST_PIVOTS", 0),
    "unbending": ("fitting.mixtures.unbending", lambda *_: None),
    "marginals": ("fitting.mixtures.gaussianising", lambda *_: None),
    "jumps": ("exploring.tempering._MOST_JUMPS", 0),
    "slabs": ("exploring.modes._slab", lambda *_: None),
    "images": ("fitting.search._MOST_SUGGESTIONS", 0),
    "rotations": ("fitting.surrogate.unturning", lambda *_: None),
}


def measured(name: str, seed: int) -> str:
    case = FAMILIES[name](np.random.default_rng(seed))
    start, dim = time.perf_counter(), case.draws.shape[1]
    with warnings.catch_warnings(record=True, action="always", category=aj.ActivejaxWarning) as caught:
        target = aj.from_log_density(case.log_density, dim)
    seconds, said = (
        time.perf_counter() - start,
        " ".join(str(warning.message).partition(". W")[0] for warning in caught),
    )
    errors = case.errors(target.draw(jax.random.key(0), 100_000))
    return (
        f"{name:13}{seed:2}{dim:4}-D{seconds:5.0f} s  KS {errors[0]:.3f}  mean {errors[1]:.3f}  s.d. {errors[2]:.3f}  "
        f"log-evidence {target.log_evidence - case.log_evidence:+.2f}  {target.diagnostics['components']:.0f} parts  "
        + said
    )


def by_nuts(name: str, seed: int) -> str:
    from numpyro import infer

    case, start = FAMILIES[name](np.random.default_rng(seed)), time.perf_counter()
    kernel = infer.NUTS(potential_fn=lambda x: -case.log_density(x))
    chains = infer.MCMC(
        kernel, num_warmup=1000, num_samples=2500, num_chains=4, chain_method="vectorized", progress_bar=False
    )
    chains.run(jax.random.key(0), init_params=np.float32(case.draws[:4]))
    errors = case.errors(chains.get_samples())
    seconds = time.perf_counter() - start
    return f"{'  NUTS':21}{seconds:5.0f} s  KS {errors[0]:.3f}  mean {errors[1]:.3f}  s.d. {errors[2]:.3f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(FAMILIES))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1])
    parser.add_argument("--without", nargs="+", choices=PARTS, default=[])
    parser.add_argument("--nuts", action="store_true")
    flags = parser.parse_args()
    with contextlib.ExitStack() as stack:
        for part in flags.without:
            stack.enter_context(mock.patch(f"activejax.sources.{PARTS[part][0]}", PARTS[part][1]))
        for name in flags.names:
            for seed in flags.seeds:
                print(measured(name, seed), flush=True)
                if flags.nuts:
                    print(by_nuts(name, seed), flush=True)
