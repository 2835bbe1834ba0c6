"""Inpainting beside exact conditionals, on axes whose scales differ a hundredfold: python -m benchmarks.inpainting"""

import warnings

import jax
import numpy as np

import activejax as aj

KEY, N = jax.random.key(0), 20_000

if __name__ == "__main__":
    warnings.simplefilter("ignore", aj.ActivejaxWarning)  # of the equalised axes
    for dim, correlation in ((2, 0.9), (8, 0.6)):
        scales = np.geomspace(1, 100, dim)
        covariance = (correlation + (1 - correlation) * np.eye(dim)) * np.outer(scales, scales)
        whole = aj.targets.GaussianMixture(np.outer([0, 1.5], scales), [covariance, covariance / 4], [0.7, 0.3])
        known = np.where(np.arange(dim) % 2, np.nan, 1.7 * scales)
        forms = {
            "its exact score": aj.from_score(lambda x, var, whole=whole: whole.score(x[None], var)[0], dim),
            "learned": aj.train(KEY, whole.draw(KEY, 100_000), steps=4000),
        }
        exact = np.asarray(aj.inpaint(whole, known)._part.draw(KEY, 10**6))
        for name, target in forms.items():
            x = np.asarray(aj.sample(KEY, aj.inpaint(target, known), aj.AOUP(1.0), N, method="driven").positions)[
                :, 1::2
            ]
            shift, ratio = np.abs(x.mean(0) - exact.mean(0)) / exact.std(0), x.std(0) / exact.std(0)
            print(
                f"{dim}-D, {name}: means within {shift.max():.3f}, s.d.s within {np.abs(ratio - 1).max():.1%}",
                flush=True,
            )
