"""Posteriors beside BlackJAX's NUTS, compilation included: python -m benchmarks.posteriors [schools|regression]"""

import sys
import time
import warnings

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_breast_cancer

import activejax as aj
from benchmarks.any_target import KEY, run

EFFECTS, ERRORS = np.array([[28.0, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])


def nuts(log_density, dim: int, draws: int = 20_000) -> np.ndarray:
    start = time.perf_counter()
    (state, tuned), _ = blackjax.window_adaptation(blackjax.nuts, log_density).run(KEY, jnp.zeros(dim), 1000)
    step = blackjax.nuts(log_density, **tuned).step

    def one(state, key):
        state = step(key, state)[0]
        return state, state.position

    chain = np.asarray(jax.jit(lambda state: jax.lax.scan(one, state, jax.random.split(KEY, draws))[1])(state))
    print(f"  NUTS: {draws:,} draws in {time.perf_counter() - start:.0f} s", flush=True)
    return chain


def report(name: str, x: np.ndarray, reference: np.ndarray) -> None:
    gaps, ratios = (x.mean(0) - reference.mean(0)) / reference.std(0), x.std(0) / reference.std(0)
    print(f"  {name}: means within {np.abs(gaps).max():.3f} s.d., spreads {ratios.min():.3f} to {ratios.max():.3f}")


def schools() -> None:
    """Rubin's eight schools, centred: μ, log τ, then the effects. The reference is exact, by a grid in log τ."""

    def log_density(x):
        mean, spread, effects = x[0], jnp.exp(x[1]), x[2:]
        prior = -(mean**2) / 50 - jnp.log1p((spread / 5) ** 2) + x[1]
        return prior - jnp.sum(((effects - mean) / spread) ** 2 + ((EFFECTS - effects) / ERRORS) ** 2) / 2 - 8 * x[1]

    generator, logs = np.random.default_rng(0), np.linspace(-14, 6, 20_001)
    precisions = 1 / (ERRORS**2 + np.exp(2 * logs)[:, None])
    total, pull = precisions.sum(1) + 1 / 25, precisions @ EFFECTS
    levels = (np.log(precisions).sum(1) - np.log(total) - precisions @ EFFECTS**2 + pull**2 / total) / 2
    masses = np.exp(levels + logs - np.log1p(np.exp(2 * logs) / 25))
    rows = generator.choice(len(logs), 10**6, p=masses / masses.sum())
    means, tight = generator.normal((pull / total)[rows], total[rows] ** -0.5), np.exp(-2 * logs[rows, None])
    both = tight + ERRORS**-2
    effects = generator.normal((tight * means[:, None] + EFFECTS / ERRORS**2) / both, both**-0.5)
    exact = np.column_stack([means, logs[rows], effects])
    report("activejax", run(lambda: aj.from_log_density(log_density, 10)), exact)
    report("NUTS", nuts(log_density, 10), exact)


def regression() -> None:
    """Logistic, on the standardised Wisconsin breast-cancer table, with a unit normal prior. NUTS is the reference."""
    features, labels = load_breast_cancer(return_X_y=True)
    signed = np.column_stack([np.ones(len(labels)), (features - features.mean(0)) / features.std(0)])
    signed *= 2 * labels[:, None] - 1

    def log_density(x):
        return jax.nn.log_sigmoid(signed @ x).sum() - x @ x / 2

    report("activejax", run(lambda: aj.from_log_density(log_density, 31)), nuts(log_density, 31))


if __name__ == "__main__":
    warnings.simplefilter("always", aj.ActivejaxWarning)
    for part in sys.argv[1:] or ["schools", "regression"]:
        print(part, flush=True)
        {"schools": schools, "regression": regression}[part]()
