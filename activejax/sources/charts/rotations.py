"""Find a rotation that leaves a density as it is, as for atoms in a plane, and coordinates that take it out.

A flow dx = Ax + b keeps the density if the gradient is at right angles to it everywhere. That is linear in A and b.
"""

import numpy as np
from numpy.random import Generator
from scipy import optimize

from activejax.densities.coordinates import Affine, Map, Then
from activejax.densities.rotation_map import Rotation

_EXACT = 1e-4  # how nearly the gradients must be at right angles. It allows for gradients by differences
_WHOLE = 1e-3  # how nearly the planes' rates must be multiples of one, so that the flow comes round
_TRIES = 8  # random starts, since the search has local minima


def unturning(points: np.ndarray, gradients: np.ndarray, generator: Generator) -> Map | None:
    """From draws of the density, and the gradients of its log there. Of several rotations it takes out one."""
    mean, dim, (first, second) = points.mean(axis=0), points.shape[1], np.triu_indices(points.shape[1], 1)
    x, headings = points - mean, gradients / (np.linalg.norm(gradients, axis=1, keepdims=True) + 1e-300)
    unit, x = x.std(), x / x.std()
    terms = np.hstack([headings[:, first] * x[:, second] - headings[:, second] * x[:, first], headings])
    _, sizes, solutions = np.linalg.svd(terms, full_matrices=False)
    if len(points) < 4 * len(sizes) or not sizes[-1] < _EXACT * sizes[0]:
        return None
    matrix = np.zeros((dim, dim))
    matrix[first, second], matrix[second, first] = solutions[-1, :-dim], -solutions[-1, :-dim]
    rates, axes = np.linalg.eigh(1j * matrix)
    centre = -np.linalg.pinv(matrix, 1e-9) @ solutions[-1, -dim:]
    z, pulls = (x - centre) @ axes, headings @ axes

    def windings_at(rate: float) -> np.ndarray:
        """Of the planes that turn at a multiple of this rate, if they alone make a symmetry."""
        whole = np.round(rates / rate) * (np.abs(rates / rate - np.round(rates / rate)) < _WHOLE) * (rates > 0)
        return whole * (np.std((z * pulls.conj()).imag @ whole) < 10 * _EXACT)

    # Where there are several symmetries, the solution is a mix of them that never comes round.
    windings = max(map(windings_at, rates[rates > _EXACT]), key=np.count_nonzero, default=0 * rates)
    if not windings.any():
        return None
    windings, axes = windings[windings > 0], axes[:, windings > 0]
    is_once = windings == 1
    axes[:, is_once] = axes[:, is_once] @ _steadiest_first((x - centre) @ axes[:, is_once], generator)
    planes = 2**0.5 * np.stack([axes.real, axes.imag], axis=2).reshape(dim, -1)
    basis = np.hstack([planes, np.linalg.svd(planes)[0][:, planes.shape[1] :]])
    return Then(Affine.of(mean + unit * centre, basis), Rotation(windings))


def _steadiest_first(z: np.ndarray, generator: Generator) -> np.ndarray:
    """A unitary matrix. Its first column makes the plane whose radius varies least, so its angle is well defined."""

    def unsteadiness(parts: np.ndarray) -> float:
        return float(np.var(np.log(np.abs(z @ parts.view(complex)) + 1e-300)))

    tries = (optimize.minimize(unsteadiness, generator.standard_normal(2 * z.shape[1])) for _ in range(_TRIES))
    best = min(tries, key=lambda found: found.fun).x.view(complex)
    return np.linalg.qr(np.column_stack([best, np.eye(len(best))]))[0]
