"""Replay of exported files: python -m benchmarks.laboratory [diamond|swimmers]"""

import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

import activejax as aj
from tests import oracles

N = 50_000


def replays(
    target: aj.Target, particle: Any, cells: oracles.Cells, cases: list[dict[str, Any]], **options: Any
) -> None:
    protocol = aj.calibrate(jax.random.key(0), target, particle)
    print(particle, protocol.accuracy)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "potential.h5")
        print(aj.export(path, target, particle, protocol, **options), f"{path.stat().st_size / 1e6:.0f} MB")
        for case in cases:
            with warnings.catch_warnings(action="ignore", category=aj.ActivejaxWarning):
                result = aj.replay(jax.random.key(1), path, N, substeps=8, **case)
            print(
                f"  {case}: TV {cells.tv(result):.4f} = {cells.ratio(result):.2f} × floor, {result.lost.sum()} lost",
                flush=True,
            )


def diamond() -> None:
    replays(aj.targets.diamond(), aj.AOUP(1.0), oracles.diamond_cells(), [{}])


def swimmers() -> None:
    """The case of docs/laboratory.md."""
    letter, cells = aj.targets.letter_t(), oracles.letter_cells()
    target = aj.targets.Boxes(4 * letter.lows, 4 * letter.highs)
    cells = oracles.Cells([4 * np.asarray(edges) for edges in cells.edges], cells.masses)
    swimmer = aj.ActiveBrownian.from_speed(2.0, 0.16, 2, D_thermal=0.215)
    cases = [{}, {"merge_frames": 4}, {"merge_pixels": 3}, {"max_force": 0.1}, {"max_force": 0.04}]
    replays(target, swimmer, cells, cases, drag=0.0188, temperature=293, frame_rate=10, pixel_size=0.5)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["diamond", "swimmers"]:
        {"diamond": diamond, "swimmers": swimmers}[part]()
