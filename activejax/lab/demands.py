"""The force, stiffness and depth that a potential asks of the apparatus."""

from collections.abc import Callable

import numpy as np


def greatest_demands(
    frame_at: Callable[[np.ndarray, int], np.ndarray],
    draws: np.ndarray,
    blurs: np.ndarray,
    pixel: float,
    force_scale: float,
) -> dict[str, float]:
    """By differences over a pixel, at draws of the blurred target: that is where the particles are."""
    draws, dim = draws[:2048], draws.shape[1]
    normal = np.random.default_rng(0).standard_normal(draws.shape)
    offsets = pixel * (np.indices((3,) * dim).reshape(dim, -1).T - 1)
    count, centre, figures = len(blurs) - 1, (1,) * dim, []
    for index in count - np.unique(np.geomspace(1, count, 40).round().astype(int)):
        points = draws + blurs[index : index + 2].mean() ** 0.5 * normal
        values = frame_at((offsets[:, None] + points).reshape(-1, dim), index).reshape(*(3,) * dim, -1)
        slopes = [np.gradient(values, pixel, axis=axis, edge_order=2) for axis in range(dim)]
        curvature = np.array(
            [[np.gradient(slope, pixel, axis=axis)[centre] for axis in range(dim)] for slope in slopes]
        )
        force = force_scale * np.linalg.norm([slope[centre] for slope in slopes], axis=0)
        stiffness = force_scale * np.abs(np.linalg.eigvalsh(np.nan_to_num(curvature.T))).max(axis=1)
        figures.append(np.quantile([force, stiffness, values[centre] - values[centre].min()], 0.999, axis=1))
    force, stiffness, depth = np.max(figures, axis=0).tolist()
    return {"greatest_force": force, "greatest_stiffness": stiffness, "greatest_depth": depth}
