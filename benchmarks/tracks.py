"""How right `fit_particle` is, and whether its errors are honest, over 10 seeds each: python -m benchmarks.tracks"""

import warnings

import numpy as np

import activejax as aj
from activejax.readers.tracks import Tracks
from tests.swimmers import KINDS, TRUTH, tracked


def fitted(kind: str, seed: int, exposure: float):
    t = tracked(kind, seed, count=1000, exposure=exposure).sort_values(["particle", "frame"])
    tracks = Tracks(t.particle.values, t.frame.values, t[["x", "y"]].values, 0.1, "um", "s")
    return aj.fit_particle(tracks, exposure=exposure)


if __name__ == "__main__":
    for exposure in (0.0, 0.05, 0.1):
        kinds = [KINDS[seed % 3] for seed in range(10)]
        with warnings.catch_warnings(record=True, action="always", category=aj.ActivejaxWarning) as caught:
            fits = [fitted(kind, seed + int(1000 * exposure), exposure) for seed, kind in enumerate(kinds)]
        right = sum(
            fit.particle.name == kind and fit.particle.has_plain_form() for fit, kind in zip(fits, kinds, strict=True)
        )
        print(f"exposure {exposure}: the kind is right {right} times, {len(caught)} warnings")
        for name, truth in TRUTH.items():
            gaps = np.array([getattr(fit.particle, name, fit.position_error) for fit in fits]) - truth
            scores = gaps / [fit.errors[name] for fit in fits]
            print(
                f"  {name:15} mean {gaps.mean() / truth:+.1%}, worst {np.abs(gaps).max() / truth:.1%}, r.m.s. "
                f"{np.sqrt(np.mean(scores**2)):.2f} standard errors",
                flush=True,
            )
