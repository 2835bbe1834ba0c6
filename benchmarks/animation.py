"""The README's animation: python -m benchmarks.animation"""

import jax
import numpy as np

import activejax as aj

if __name__ == "__main__":
    target, swimmer, T = aj.targets.letter_t(), aj.ActiveBrownian(tau=1.0), 60.0
    times = T * (1 - np.linspace(0.7, 0, 64) ** 2.5)  # it slows down as the letter forms
    run = aj.simulation(target, swimmer, "projected", T=T, steps=600)
    result = aj.sample(jax.random.key(0), target, swimmer, 1500, method=run, snapshots=times)
    aj.plots.animate("docs/images/swimmers.gif", result, target, swimmer, run)
