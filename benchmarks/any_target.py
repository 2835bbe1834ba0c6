"""Log-densities in many dimensions, and pictures: python -m benchmarks.any_target [name of a function here]"""

import sys
import time
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from PIL import Image, ImageDraw
from scipy import linalg, stats

import activejax as aj
from activejax.planners.noise_path import suitable_tau
from activejax.sources import gallery
from tests import oracles

KEY = jax.random.key(0)


def run(make_target: Callable[[], aj.Target], n: int = 20_000) -> np.ndarray:
    start = time.perf_counter()
    target = make_target()
    built = time.perf_counter()
    result = aj.sample(KEY, target, aj.AOUP(tau := suitable_tau(target, 1) / 4), n)
    print(
        f"  τ = {tau:.2g}, set-up {built - start:.0f} s, "
        f"sampling {time.perf_counter() - built:.0f} s, {result.steps} steps, {result.lost.sum()} lost"
    )
    print("  ", {name: float(f"{value:.3g}") for name, value in getattr(target, "diagnostics", {}).items()})
    return np.asarray(result.positions, float)


def gaussian() -> None:
    rotation = stats.ortho_group.rvs(20, random_state=0)
    covariance = rotation * np.geomspace(0.1, 10, 20) @ rotation.T
    precision = np.linalg.inv(covariance)
    x = run(lambda: aj.from_log_density(lambda x: -x @ precision @ x / 2, 20), 100_000)
    print(
        "  covariance over the true one, least and greatest:",
        linalg.eigvalsh(np.cov(x.T), covariance)[[0, -1]].round(3),
    )


def two_modes() -> None:
    far = np.full(10, 12 / 10**0.5)
    x = run(
        lambda: aj.from_log_density(
            lambda x: jnp.logaddexp(np.log(0.7) - x @ x / 2, np.log(0.3) - (x - far) @ (x - far) / 2), 10
        )
    )
    print(f"  weight of the first mode: {np.mean(x @ far < 72):.3f}")


def funnel() -> None:
    x = run(aj.targets.funnel)
    print(f"  x₁ has mean {x[:, 0].mean():.3f} and standard deviation {x[:, 0].std():.3f}")


def many_well() -> None:
    shares = np.mean(run(aj.targets.many_well)[:, ::2] > 0, axis=0)
    print(f"  P(u > 0) from {shares.min():.3f} to {shares.max():.3f}")


def target_score_matching() -> None:
    """Train on exact Many-Well draws with and without the known gradients."""

    generator, u = np.random.default_rng(0), np.linspace(-3, 3, 60_001)
    masses = np.exp(-(u**4 - 6 * u**2 - u / 2))
    draws = generator.standard_normal((65_536, 32))
    draws[:, ::2] = generator.choice(u, (65_536, 16), p=masses / masses.sum())
    gradients = np.asarray(jax.vmap(jax.grad(gallery.many_well_log_density))(draws))
    for name, known in (("without", None), ("with", gradients)):
        model = aj.train(KEY, draws, network=known, equalise=False, steps=3000)
        error = np.linalg.norm(model.score(draws[:4096], 0.0) - gradients[:4096]) / np.linalg.norm(gradients[:4096])
        x = np.asarray(aj.sample(KEY, model, aj.AOUP(1e-3), 4096).positions)
        distance = aj.metrics.total_variation(x[:, ::2].ravel(), draws[:, ::2].ravel(), cell=0.1)
        print(f"  {name} gradients: score error at zero blur {error:.1%}, TV of u {distance:.4f}")


def pictures() -> None:
    drawing = Image.new("L", (512, 512), 255)
    pen = ImageDraw.Draw(drawing)
    pen.ellipse((60, 50, 450, 440), outline=0, width=3)
    pen.arc((140, 180, 370, 370), 20, 160, fill=0, width=2)
    pen.line([(170, 150), (210, 200), (300, 150), (345, 205)], fill=0, width=3)
    pen.line([(20, 483), (490, 470)], fill=0, width=2)
    y, x = np.mgrid[:512, :512] / 512
    grey = 255 * np.clip(np.sin(9 * x) * np.cos(7 * y) + 0.6 * x, 0, 1) * (np.hypot(x - 0.5, y - 0.5) < 0.47)
    for name, pixels, ink in (
        ("line drawing", np.asarray(drawing), 255 - np.asarray(drawing)),
        ("grey levels", grey.astype(np.uint8), grey.astype(np.uint8)),
    ):
        print(name)
        points = run(lambda pixels=pixels: aj.from_image(pixels, width=10), 50_000)
        for side in (4, 8, 16):
            count = 512 // side
            cells = oracles.Cells(
                [np.linspace(-5, 5, count + 1)] * 2, ink[::-1].T.reshape(count, side, count, side).sum((1, 3), float)
            )
            print(f"  cells of {side} pixels: TV {cells.tv(points):.4f} = {cells.ratio(points):.2f} × floor")


if __name__ == "__main__":
    warnings.simplefilter("always", aj.ActivejaxWarning)
    parts = {job.__name__: job for job in (gaussian, two_modes, funnel, many_well, target_score_matching, pictures)}
    for part in sys.argv[1:] or parts:
        print(part, flush=True)
        parts[part]()
