"""Keep a user's function or model as it is now, since it is called long after it was handed over."""

import copy
import io
import pickle
from collections import deque
from collections.abc import Iterator
from typing import Any

import cloudpickle
import jax
import numpy as np

from activejax.base.grid import HostDensity
from activejax.base.shapes import Mask, Rows
from activejax.densities.original import OriginalDensity
from activejax.sources.domain import Domain
from activejax.sources.functions import Function

_PROBES = 8  # points at which a function that could not be copied whole is seen to be unchanged


def original_density(
    function: Function, domain: Domain, typical: np.ndarray, has_holes: bool, spill: np.ndarray | None = None
) -> OriginalDensity:
    """`typical` holds some points of the density."""
    if function.is_positive is not None:  # JAX has traced it, and so has its own copy
        return OriginalDensity(
            function.within(domain), lambda x: domain.holds(x) & function.is_positive(x), has_holes, spill
        )
    density = _watched(_copied(function.within(domain)), typical[:: max(len(typical) // _PROBES, 1)])

    def on_host(points: np.ndarray) -> np.ndarray:
        points = np.asarray(points, np.float64)
        is_asked = np.array(np.isfinite(points).all(axis=1))
        is_asked[is_asked] = density(points[is_asked]) > -np.inf
        return is_asked

    def is_positive(x: Rows) -> Mask:
        return jax.pure_callback(on_host, jax.ShapeDtypeStruct(x.shape[:1], bool), x, vmap_method="sequential")

    return OriginalDensity(density, is_positive, has_holes, spill)


def copied_module(module: Any) -> Any:
    """A PyTorch module with weights of its own."""
    # Derived tensors, as of weight normalisation or from the last pass, refuse to be copied until they are detached.
    held = _contents([vars(part) for part in module.modules()], set())
    derived = {id(value): value.detach().clone() for value in held if getattr(value, "grad_fn", None) is not None}
    return copy.deepcopy(module, derived)


def _contents(value: object, seen: set[int]) -> Iterator[Any]:
    if not isinstance(value, dict | list | tuple | set | deque):
        yield value
    elif id(value) not in seen:
        seen.add(id(value))
        for part in value.values() if isinstance(value, dict) else value:
            yield from _contents(part, seen)


def _copied(density: HostDensity) -> HostDensity:
    """With the values that it closes over, such as a loop's variable. The copy never leaves memory.

    Classes are kept by reference. Loading a copy of one would overwrite the methods of the user's own.
    """
    classes: dict[int, type] = {}

    class Writer(cloudpickle.Pickler):
        def persistent_id(self, part: object) -> int | None:
            return id(classes.setdefault(id(part), part)) if isinstance(part, type) else None

    class Reader(pickle.Unpickler):
        def persistent_load(self, number: int) -> type:
            return classes[number]

    try:
        Writer(written := io.BytesIO()).dump(density)
        return Reader(io.BytesIO(written.getvalue())).load()
    except Exception:  # it may hold anything, such as a lock or an open file
        return density


def _watched(density: HostDensity, probes: np.ndarray) -> HostDensity:
    known = density(probes)

    def evaluate(points: np.ndarray) -> np.ndarray:
        if not np.allclose(density(probes), known, rtol=1e-6, atol=1e-6, equal_nan=True):
            raise ValueError(
                "Your log-density has changed since its target was made, so samples cannot be held to it. Make the "
                "target again, or fix what the function reads with functools.partial."
            )
        return density(points)

    return evaluate
