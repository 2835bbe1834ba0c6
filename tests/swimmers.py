"""Tracks as a microscope would give them, simulated in NumPy with short steps. Shared with the benchmarks."""

import numpy as np
import pandas as pd

KINDS = ("aoup", "active-brownian", "run-and-tumble")
TRUTH = {"tau": 1.0, "D": 12.5, "D_thermal": 0.3, "position_error": 0.1}  # in µm and s, at 10 frames a second


def tracked(
    kind,
    seed,
    count=300,
    frames=300,
    speeds=1.0,
    drift=0.0,
    turning=0.0,
    tau=TRUTH["tau"],
    exposure=0.0,
    error=TRUTH["position_error"],
):
    """A table like trackpy's, in µm, with a tenth of its rows missing and the rest shuffled."""
    generator, h = np.random.default_rng(seed), 0.01
    angle, x, path = generator.uniform(0, 2 * np.pi, count), np.zeros((2, count)), []
    velocity = generator.normal(0, 0.5**0.5, (2, count))
    for _ in range(10 * frames):
        path.append(x.T)
        angle = angle + turning * h
        if kind == "aoup":
            velocity = generator.normal(np.exp(-h / tau) * velocity, (-np.expm1(-2 * h / tau) / 2) ** 0.5)
        else:
            tumbles = generator.uniform(0, 2 * np.pi, count) * (generator.uniform(size=count) > np.exp(-h / tau))
            angle += tumbles if kind == "run-and-tumble" else generator.normal(0, (2 * h / tau) ** 0.5, count)
            velocity = np.array([np.cos(angle), np.sin(angle)])
        x = generator.normal(x + h * (5 * speeds * velocity + drift), (2 * TRUTH["D_thermal"] * h) ** 0.5)
    # The shutter averages by the trapezium rule, over a whole number of steps.
    shares = np.convolve(np.ones(round(exposure / h)), [0.5, 0.5]) if exposure else np.ones(1)
    path = sum(share * np.array([*path, x.T])[first::10][:frames] for first, share in enumerate(shares / shares.sum()))
    frame, particle = np.indices((frames, count)).reshape(2, -1)
    x, y = generator.normal(np.reshape(path, (-1, 2)), error).T
    return pd.DataFrame({"y": y, "x": x, "frame": frame, "particle": particle}).sample(frac=0.9, random_state=seed)
