"""A feedback loop on a simulated rig that shares no code with the package: python -m benchmarks.feedback [FOLDER]

Designs are kept in the folder. Each figure is the TV on 20 pictures of 20,000 swimmers, above the counting noise.
"""

import sys
import time
from pathlib import Path

import jax
import numpy as np

import activejax as aj
from tests import apparatus, oracles

KEY, N, UPDATES = jax.random.key(0), 20_000, 30
JANUS = aj.ActiveBrownian.from_speed(2.0, 0.16, 2, D_thermal=0.215)
BACTERIUM = aj.ActiveBrownian.from_speed(7.0, 0.5, 2, D_thermal=0.3)


def lit(pixel: float = 2.0) -> aj.Protocol:
    target = aj.from_grid(apparatus.lit_letter(2), [(-79, 81)] * 2, periodic=True)
    return aj.design(KEY, target, BACTERIUM, aj.Projector(2, 12, pixel, 2, lag=2.0), box=[(-80, 80)] * 2)


def trapped(pixel: float = 0.5) -> aj.Protocol:
    return aj.design(KEY, aj.targets.Boxes(*apparatus.LETTER), JANUS, aj.Tweezers(3.5, pixel, 10), box=[(-32, 32)] * 2)


def error(rig: apparatus.Rig, frame: np.ndarray, cells: oracles.Cells) -> tuple[float, float]:
    """Above the noise, and in all. The noise is what is left between two such measurements."""
    rig.run(frame, 120, 1)
    edges = cells.edges
    first, second = (np.histogramdd(rig.run(frame, 40, 20).reshape(-1, 2), edges)[0] / (20 * N) for _ in range(2))
    total = np.mean([np.abs(one - cells.masses).sum() + 1 - one.sum() for one in (first, second)]) / 2
    return total - np.abs(first - second).sum() / 8**0.5, total


def compare(name: str, protocol: aj.Protocol, cells: oracles.Cells, **faults) -> None:
    loop, rig = aj.Feedback(protocol), apparatus.Rig(protocol.particle, n=N, **faults)
    before = error(rig, loop.frame, cells)
    for _ in range(UPDATES):
        loop.update(rig.run(loop.frame, 30, 15))
    after = error(rig, loop.frame, cells)
    for kind, old, new in zip(("above the noise", "in all"), before, after, strict=True):
        print(f"{name}, {kind}: open loop {old:.4f}, after {UPDATES} updates {new:.4f}, or {new / old:.2f}", flush=True)


def kept(path: Path, make) -> aj.Protocol:
    if not path.exists():
        aj.save(path, make())
    return aj.load(path)


def main(folder: Path, parts: list[str]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    if "projector" in parts:
        protocol, cells = (
            kept(folder / "lit.aj", lit),
            oracles.Cells([np.linspace(-80, 80, 41)] * 2, apparatus.lit_letter(4)),
        )
        compare("projector, faulty", protocol, cells, side=160, step=0.125, lag=4.0, corner=0.6, shift=1)
        compare("projector, matching", protocol, cells, side=160, step=0.125, lag=2.0)
    if "tweezers" in parts:
        protocol, cells = kept(folder / "trapped.aj", trapped), apparatus.letter_cells()
        compare("tweezers, faulty", protocol, cells, side=64, step=0.1, corner=0.6, flow=(0.3, 0.2))
        compare("tweezers, matching", protocol, cells, side=64, step=0.1)
    for make, side in ((lit, 160), (trapped, 64)) if "speed" in parts else ():
        loop, seconds = aj.Feedback(kept(folder / f"fine-{side}.aj", lambda: make(side / 512))), []  # noqa: B023
        for image in np.random.default_rng(0).poisson(np.linspace(1, 3, 512), (9, 512, 512)):
            start = time.perf_counter()
            loop.update(image=image)
            seconds.append(time.perf_counter() - start)
        print(f"{loop}: an update takes {np.median(seconds):.3f} s, and at most {max(seconds):.3f} s")


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "runs/feedback"), sys.argv[2:] or ["projector", "tweezers", "speed"])
