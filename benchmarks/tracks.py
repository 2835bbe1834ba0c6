"""How right `fit_particle` is, and whether its errors are honest, over 20 seeds: python -m benchmarks.tracks"""

import warnings

import numpy as np

import activejax as aj
from activejax.readers.tracks import Tracks
from tests.swimmers import KINDS, TRUTH, tracked

if __name__ == "__main__":
    for kind in KINDS:
        with warnings.catch_warnings(record=True, action="always", category=aj.ActivejaxWarning) as caught:
            tables = (tracked(kind, seed).sort_values(["particle", "frame"]) for seed in range(20))
            fits = [
                aj.fit_particle(Tracks(t.particle.values, t.frame.values, t[["x", "y"]].values, 0.1, "um", "s"))
                for t in tables
            ]
        print(
            f"{kind}: the kind is right {sum(fit.particle.name == kind for fit in fits)} times, {len(caught)} warnings"
        )
        for name, truth in TRUTH.items():
            gaps = np.array([getattr(fit.particle, name, fit.position_error) for fit in fits]) - truth
            scores = gaps / [fit.errors[name] for fit in fits]
            print(
                f"  {name:15} worst {np.abs(gaps).max() / truth:.1%}, r.m.s. "
                f"{np.sqrt(np.mean(scores**2)):.2f} standard errors",
                flush=True,
            )
