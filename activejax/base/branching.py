"""Choices inside a scan that never make a GPU wait for its host."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def either(condition: Array, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    """A CPU skips the unwanted side. A GPU would copy the condition to the host first, so it works out both."""

    def both() -> Any:
        return jax.tree.map(lambda first, second: jnp.where(condition, first, second), if_true(), if_false())

    return lax.platform_dependent(cpu=lambda: lax.cond(condition, if_true, if_false), default=both)


def repeat(body: Callable[[Array, Any], Any], carry: Any, times: Array, at_most: int) -> Any:
    """A loop of traced length that `grad` can still pass through."""
    return lax.fori_loop(
        0, at_most, lambda i, carry: either(i < times.astype(i.dtype), lambda: body(i, carry), lambda: carry), carry
    )
