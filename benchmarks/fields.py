"""A log-Gaussian Cox process on a square of cells: python -m benchmarks.fields [SIDE] [SEED]

The reference weighs draws of the Gaussian that is nearest to the posterior, which has a closed form here.
"""

import resource
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, special

import activejax as aj

VARIANCE, LENGTH, COUNT = 1.91, 1 / 33, 126  # of Møller, Syversveen and Waagepetersen's pines


def reference(precision, mean, counts, log_density, generator) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Means, standard deviations, the log-evidence, and the effective draws behind it."""
    centre, variances = np.full(len(counts), mean), np.zeros(len(counts))
    for _ in range(20):
        rates = np.exp(centre + variances / 2) / len(counts)
        covariance = np.linalg.inv(precision + np.diag(rates))
        centre, variances = (
            centre + 0.7 * covariance @ (counts - rates - precision @ (centre - mean)),
            np.diag(covariance),
        )
    root, log_weights = np.linalg.cholesky(covariance), []
    for _ in range(20):
        z = generator.standard_normal((2000, len(counts)))
        log_weights.append(log_density(centre + z @ root.T, np) + np.sum(z**2 + np.log(2 * np.pi), axis=1) / 2)
    log_weights = np.concatenate(log_weights) + np.log(np.diag(root)).sum()
    size = 1 / np.sum(special.softmax(log_weights) ** 2)
    return centre, variances**0.5, special.logsumexp(log_weights) - np.log(len(log_weights)), size


def main(side: int = 40, seed: int = 0) -> None:
    generator, dim, mean = np.random.default_rng(seed), side**2, np.log(COUNT) - VARIANCE / 2
    cells = np.indices((side, side)).reshape(2, -1).T / side
    root = np.linalg.cholesky(VARIANCE * np.exp(-np.linalg.norm(cells[:, None] - cells, axis=2) / LENGTH))
    counts = generator.poisson(np.exp(mean + root @ generator.standard_normal(dim)) / dim)
    precision = linalg.cho_solve((root, True), np.eye(dim))
    constant = -np.log(np.diag(root)).sum() - dim / 2 * np.log(2 * np.pi)

    def log_density(x, xp=jnp):
        return constant + xp.sum(counts * x - xp.exp(x) / dim - (x - mean) @ precision * (x - mean) / 2, axis=-1)

    start, target = time.perf_counter(), aj.from_log_density(log_density, dim)
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{dim}-D: fitted in {time.perf_counter() - start:.0f} s and {gigabytes:.1f} GB", flush=True)
    start, x = time.perf_counter(), np.asarray(aj.sample(jax.random.key(0), target, aj.AOUP(1.0), 500).positions)
    print(f"500 samples of the default law in {time.perf_counter() - start:.0f} s", flush=True)
    means, spreads, log_evidence, size = reference(precision, mean, counts, log_density, generator)
    print(f"log-evidence {target.log_evidence:.2f}, for {log_evidence:.2f} from {size:.0f} effective draws")
    z = (x - means) / spreads
    print(
        f"in the Gaussian's standard deviations, the samples have the mean {z.mean():+.3f} and the s.d. {z.std():.3f}"
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
