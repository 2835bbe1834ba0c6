"""Posteriors beside NumPyro's NUTS, each in a new process, compilation included:

python -m benchmarks.posteriors [--data FOLDER] [NAME...]

The folder holds posteriordb's sblrc, arK, garch and low_dim_gauss_mix as JSON, with their `data` and `reference`.
"""

import argparse
import json
import multiprocessing
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import sample
from numpyro.distributions import constraints
from sklearn.datasets import load_breast_cancer

import activejax as aj

EFFECTS, ERRORS = np.array([[28.0, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])


def sblrc(X, y, **_):
    beta, sigma = sample("beta", dist.Normal(0, 10).expand([5])), sample("sigma", dist.HalfNormal(10))
    sample("y", dist.Normal(X @ beta, sigma), obs=y)


def arK(y, **_):
    alpha, beta = sample("alpha", dist.Normal(0, 10)), sample("beta", dist.Normal(0, 10).expand([5]))
    past = np.stack([y[5 - lag : -lag] for lag in range(1, 6)], axis=1)
    sample("y", dist.Normal(alpha + past @ beta, sample("sigma", dist.HalfCauchy(2.5))), obs=y[5:])


def garch(y, sigma1, **_):
    mu = sample("mu", dist.ImproperUniform(constraints.real, (), ()))
    alpha0 = sample("alpha0", dist.ImproperUniform(constraints.positive, (), ()))
    alpha1 = sample("alpha1", dist.Uniform(0, 1))
    beta1 = sample("beta1", dist.Uniform(0, 1 - alpha1))
    numpyro.factor("flat", jnp.log1p(-alpha1))
    variances = jax.lax.scan(lambda old, y: (alpha0 + alpha1 * (y - mu) ** 2 + beta1 * old, old), sigma1**2, y)[1]
    sample("y", dist.Normal(mu, jnp.sqrt(variances)), obs=y)


def low_dim_gauss_mix(y, **_):
    mu = sample("mu", dist.ImproperUniform(constraints.ordered_vector, (), (2,)))
    sigma, theta = sample("sigma", dist.HalfNormal(2).expand([2])), sample("theta", dist.Beta(5, 5))
    first, second = (dist.Normal(mu[k], sigma[k]).log_prob(y) for k in range(2))
    numpyro.factor("y", jnp.logaddexp(jnp.log(theta) + first, jnp.log1p(-theta) + second).sum() - mu @ mu / 8)


def schools():
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
    sample("y", dist.Normal(sample("theta", dist.Normal(mu, tau).expand([8])), ERRORS), obs=EFFECTS)


def schools_non_centred():
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
    sample("y", dist.Normal(mu + tau * sample("z", dist.Normal().expand([8])), ERRORS), obs=EFFECTS)


def logistic(X, y):
    sample("y", dist.Bernoulli(logits=X @ sample("beta", dist.Normal().expand([31]))), obs=y)


def exact_schools() -> dict:
    """By a grid in log τ."""
    generator, logs = np.random.default_rng(0), np.linspace(-14, 6, 20_001)
    precisions = 1 / (ERRORS**2 + np.exp(2 * logs)[:, None])
    total, pull = precisions.sum(1) + 1 / 25, precisions @ EFFECTS
    levels = (np.log(precisions).sum(1) - np.log(total) - precisions @ EFFECTS**2 + pull**2 / total) / 2
    masses = np.exp(levels + logs - np.log1p(np.exp(2 * logs) / 25))
    rows = generator.choice(len(logs), 10**6, p=masses / masses.sum())
    mu, tau = generator.normal((pull / total)[rows], total[rows] ** -0.5), np.exp(logs[rows, None])
    both = tau**-2 + ERRORS**-2
    theta = generator.normal((mu[:, None] / tau**2 + EFFECTS / ERRORS**2) / both, both**-0.5)
    return {"mu": mu, "tau": tau[:, 0], "theta": theta, "z": (theta - mu[:, None]) / tau}


def nuts(model, data: dict, draws: int = 2500) -> dict:
    chains = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model),
        num_warmup=1000,
        num_samples=draws,
        num_chains=4,
        chain_method="vectorized",  # quicker here than one after another
        progress_bar=False,
    )
    chains.run(jax.random.key(0), **data)
    return chains.get_samples()


def ours(model, data: dict) -> dict:
    warnings.simplefilter("always", aj.ActivejaxWarning)
    target = aj.from_numpyro(model, **data)
    return aj.sample(jax.random.key(0), target, aj.AOUP(1.0), 10_000, method="driven").tree


def moments(draws: dict) -> dict:
    return {name: (np.mean(np.float64(x), axis=0), np.std(np.float64(x), axis=0)) for name, x in draws.items()}


def timed(sampler, *arguments) -> tuple[dict, float]:
    start = time.perf_counter()
    return moments(sampler(*arguments)), time.perf_counter() - start


def case(model, folder: Path | None) -> tuple[dict, dict]:
    """The data, and the true mean and s.d. of each site."""
    if model is logistic:  # on the Wisconsin breast-cancer table. The reference is a long run of NUTS
        X, y = load_breast_cancer(return_X_y=True)
        data = {"X": np.column_stack([np.ones(len(y)), (X - X.mean(0)) / X.std(0)]), "y": y}
        return data, moments(nuts(model, data, 20_000))
    if model in (schools, schools_non_centred):
        return {}, moments(exact_schools())
    found = json.loads((folder / f"{model.__name__}.json").read_text())
    sites: dict = {}
    for name, figures in found["reference"].items():
        sites.setdefault(name.partition("[")[0], []).append((figures["mean"], figures["sd"]))
    return {name: np.array(value) for name, value in found["data"].items()}, {
        k: np.transpose(v) for k, v in sites.items()
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("names", nargs="*")
    flags = parser.parse_args()
    models = [sblrc, arK, garch, low_dim_gauss_mix] * bool(flags.data) + [schools, schools_non_centred, logistic]
    for model in (model for model in models if not flags.names or model.__name__ in flags.names):
        data, truth = case(model, flags.data)
        for name, sampler in (
            ("activejax", ours),
            ("NUTS", nuts),
        ):
            with multiprocessing.get_context("spawn").Pool(1) as process:
                found, seconds = process.apply(timed, (sampler, model, data))
            shifts = np.hstack([(found[site][0] - truth[site][0]) / truth[site][1] for site in found])
            ratios = np.hstack([found[site][1] / truth[site][1] for site in found])
            print(
                f"{model.__name__:20}{name:11}{seconds:5.1f} s, means within {np.abs(shifts).max():.3f} s.d., "
                f"s.d.s {ratios.min():.3f} to {ratios.max():.3f}",
                flush=True,
            )
