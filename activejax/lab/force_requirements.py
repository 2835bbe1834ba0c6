"""The force, stiffness and depth that a potential asks of the apparatus."""

from collections.abc import Callable

import numpy as np


def force_requirements(
    frame_at: Callable[[np.ndarray, int], np.ndarray],
    cloud: Callable[[np.ndarray], np.ndarray],
    borders: np.ndarray,
    pixel: float,
    force_scale: float,
) -> dict[str, float]:
    """By differences over a pixel, where the particles are."""
    dim = cloud(borders[:2]).shape[1]
    offsets = pixel * (np.indices((3,) * dim).reshape(dim, -1).T - 1)
    count, centre, figures = len(borders) - 1, (1,) * dim, []
    for index in count - np.unique(np.geomspace(1, count, 40).round().astype(int)):
        points = cloud(borders[index : index + 2])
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
