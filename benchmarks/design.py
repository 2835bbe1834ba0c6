"""Designs, replayed by other integrators: python -m benchmarks.design [letter|walls|projector|caps|crowding]

The last needs the file that `letter` exports.
"""

import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import activejax as aj
from activejax.drawing.design_figure import design_figure
from tests import apparatus, oracles

KEY, OUT = jax.random.key(0), Path("runs/benchmarks")
SWIMMER = aj.ActiveBrownian.from_speed(2.0, 0.16, 2, D_thermal=0.215)


def designed(name: str, target: aj.Target, particle, limits, **options) -> aj.Protocol:
    start = time.perf_counter()
    protocol = aj.design(KEY, target, particle, limits, **options)
    figures = {name: round(value, 4) for name, value in protocol.accuracy.items()}
    print(f"{name}: T = {protocol.T:.3g}, in {time.perf_counter() - start:.0f} s, {figures}", flush=True)
    aj.export(OUT / f"{name}.h5", target, particle, protocol)
    aj.save(OUT / f"{name}.aj", protocol)
    return protocol


def tweezed(name: str, cap: float, times: list[float], **options) -> tuple[aj.Protocol, list[float]]:
    limits, units = aj.Tweezers(2 * cap, 0.5, 10), {"drag": 0.0188, "temperature": 293}
    protocol = designed(
        name, aj.targets.Boxes(*apparatus.LETTER), SWIMMER, limits, box=[(-32, 32)] * 2, **units, **options
    )
    errors = [apparatus.letter_cells().tv(x) for x in apparatus.played(OUT / f"{name}.h5", 20_000, times, 0.05)]
    print(f"  TV at {times}: {np.round(errors, 4)}, floor {apparatus.letter_cells().floor(20_000):.4f}", flush=True)
    return protocol, errors


def letter() -> None:
    design_figure(KEY, tweezed("letter", 1.06, [60, 300])[0]).savefig("docs/images/design.png", dpi=80)


def walls() -> None:
    tweezed("walls", 1.06, [60, 300], walls=True)


def projector() -> None:
    target = aj.from_grid(apparatus.lit_letter(1), [(-79.5, 80.5)] * 2, periodic=True)
    particle = aj.ActiveBrownian.from_speed(12.0, 0.5, 2, D_thermal=0.3)
    protocol = designed("projector", target, particle, aj.Projector(2, 12, 2.0, 2, lag=2.0), box=[(-80, 80)] * 2)
    x = apparatus.played(OUT / "projector.h5", 100_000, protocol.T + np.arange(1, 81), 0.1)
    cells = oracles.Cells([np.linspace(-80, 80, 41)] * 2, apparatus.lit_letter(4))
    unlit = np.abs(cells.masses - cells.masses.mean()).sum() / 2
    print(
        f"  TV of the density over the 80 s after T: {cells.tv(x.reshape(-1, 2)):.4f}, and with no pattern {unlit:.3f}"
    )
    design_figure(KEY, protocol).savefig(OUT / "projector.png", dpi=80)


def caps() -> None:
    shares = (0.6, 0.85, 1.06, 2.0)
    kept = OUT / "letter.aj"
    found = [
        (aj.load(kept) if cap == 1.06 and kept.exists() else tweezed("cap", cap, [1])[0]).accuracy for cap in shares
    ]
    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    panel = figure.subplots()
    for name, label, style in (
        ("naive", "steepest walls", "s-"),
        ("held", "designed", "o-"),
        ("floor", "exact draws", "k--"),
    ):
        panel.plot(shares, [accuracy[name] for accuracy in found], style, label=label)
    panel.set(xlabel="greatest force over the swimmer's thrust", ylabel="total variation", ylim=0)
    panel.legend()
    figure.savefig("runs/error-and-cap.png", dpi=90)


def crowding() -> None:
    fine, times = apparatus.letter_cells(), np.arange(60, 460, 2.0)
    cells = oracles.Cells([edges[::2] for edges in fine.edges], fine.masses.reshape(12, 2, 12, 2).sum((1, 3)))
    for n in (25, 50, 100, 150):
        discs, points = (aj.replay(KEY, OUT / "letter.h5", n, hold=440, snapshots=times, diameter=d) for d in (2, None))
        errors = [cells.tv(np.reshape(result.snapshots, (-1, 2))) for result in (discs, points)]
        print(f"{n}: area fraction {discs.crowding['area_fraction']:.2f}, TV as discs and points", np.round(errors, 3))


if __name__ == "__main__":
    OUT.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("always", aj.ActivejaxWarning)
    parts = {part.__name__: part for part in (letter, walls, projector, caps, crowding)}
    for name in sys.argv[1:] or parts:
        parts[name]()
