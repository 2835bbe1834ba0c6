"""The hard targets of papers on neural samplers, with their known evidence: python -m benchmarks.hard_targets"""

import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import spatial

import activejax as aj
from activejax.sources import gallery

MEANS = np.random.default_rng(0).uniform(-40, 40, (40, 50))


def forty(x):
    return jax.nn.logsumexp(-jnp.sum((x - MEANS) ** 2, axis=1) / 2)


def forty_hidden(x):
    """With the means as columns, the search does not see them among the function's constants."""
    return jax.nn.logsumexp(-jnp.sum((x[:, None] - MEANS.T) ** 2, axis=0) / 2)


def gaussians_found(x):
    return f"{len(set(spatial.KDTree(MEANS).query(x)[1]))} of 40 modes"


def wells_found(x):
    shares = np.mean(x[:, ::2] > 0, axis=0)
    return f"each deeper well holds {shares.min():.3f} to {shares.max():.3f}, for 0.844"


if __name__ == "__main__":
    warnings.simplefilter("always", aj.ActivejaxWarning)
    of_forty = np.log(40) + 25 * np.log(2 * np.pi)
    for name, fn, dim, starts, truth, found in (
        (
            "funnel",
            gallery.funnel_log_density,
            10,
            None,
            np.log(3 * (2 * np.pi) ** 5),
            lambda x: f"s.d. {x[:, 0].std():.2f}, for 3",
        ),
        ("many-well", gallery.many_well_log_density, 32, None, 164.6957, wells_found),
        ("40 Gaussians, with starts", forty_hidden, 50, MEANS + 1, of_forty, gaussians_found),
        ("40 Gaussians, without", forty_hidden, 50, None, of_forty, gaussians_found),
        ("the same, with the means as constants", forty, 50, None, of_forty, gaussians_found),
    ):
        start = time.perf_counter()
        target = aj.from_log_density(fn, dim, starts=starts)
        x = np.asarray(aj.sample(jax.random.key(0), target, aj.AOUP(1.0), 10_000, method="driven").positions)
        print(
            f"{name}: log-evidence off by {target.log_evidence - truth:+.3f}; {found(x)}; "
            f"{time.perf_counter() - start:.0f} s",
            flush=True,
        )
