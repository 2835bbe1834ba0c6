"""A model that JAX cannot trace, such as a PyTorch module or a NumPy function. It is called back on the host."""

import contextlib
import math
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import jax
import numpy as np

from activejax.base.pytree import pytree, static
from activejax.base.shapes import Number, Rows

_MOST_AT_ONCE = 2**17  # numbers in one batch of inputs
_ONE_AT_A_TIME = threading.Lock()  # a user's code need not be safe on threads, and torch uses every core by itself


def is_torch_module(model: object) -> bool:
    return "torch" in sys.modules and isinstance(model, sys.modules["torch"].nn.Module)


@pytree
class HostModel:
    fn: Callable[[np.ndarray, np.ndarray], object] = static()
    shape: tuple[int, ...] = static()  # of one point, as it expects it
    takes_steps: bool = static()  # whole numbers, as a DDPM does

    @property
    def batch(self) -> int:
        return max(_MOST_AT_ONCE // math.prod(self.shape), 1)

    def on_host(self, rows: np.ndarray, level: float) -> np.ndarray:
        rows, level, outputs = np.asarray(rows), float(level), []
        level = round(level) if self.takes_steps and abs(level - round(level)) < 1e-3 * (1 + level) else level
        for part in np.array_split(rows, math.ceil(len(rows) / self.batch)):
            x = np.array(part, np.float64).reshape(-1, *self.shape)
            with _ONE_AT_A_TIME:
                output = np.asarray(self.fn(x, np.full(len(x), level)))
            if output.shape != x.shape:
                raise ValueError(f"it must return the shape that it is given, {x.shape}, not {output.shape}")
            outputs.append(output.reshape(part.shape))
        return np.concatenate(outputs).astype(rows.dtype)

    def __call__(self, rows: Rows, level: Number) -> Rows:
        @jax.custom_jvp
        def call(rows: Rows, level: Number) -> Rows:
            like = jax.ShapeDtypeStruct(rows.shape, rows.dtype)
            return jax.pure_callback(self.on_host, like, rows, level, vmap_method="sequential")

        call.defjvp(_refuse_derivative)
        return call(rows, level)


def _refuse_derivative(*_: object) -> NoReturn:
    raise ValueError(
        "This model runs outside JAX, so it has no derivative, which fox, ucn, log_likelihood and grad need. "
        'Use the default method, "shifted" or "driven", or write the model in JAX.'
    )


def called_in_torch(model: Any, x: np.ndarray, level: np.ndarray) -> np.ndarray:
    """A torch module or function, on NumPy arrays."""
    torch = sys.modules["torch"]
    owned = [*model.parameters(), *model.buffers()] if is_torch_module(model) else []
    like = next((tensor for tensor in owned if tensor.is_floating_point()), torch.zeros(()))
    rows, time = torch.as_tensor(x).to(like.dtype).to(like.device), torch.as_tensor(level)
    # MPS has no float64. Half precision cannot tell late time steps apart, so it is used only if the model insists.
    wide = torch.promote_types(like.dtype, torch.float32)
    with torch.no_grad(), _in_evaluation(model):
        try:
            output = model(rows, (time.to(wide) if time.is_floating_point() else time).to(like.device))
        except RuntimeError:
            if wide == like.dtype or not time.is_floating_point():
                raise
            output = model(rows, time.to(like.dtype).to(like.device))
    output = output[0] if isinstance(output, tuple) else getattr(output, "sample", output)
    return output.detach().cpu().double().numpy()


@contextlib.contextmanager
def _in_evaluation(model: Any) -> Iterator[None]:
    """Dropout is off, and the user gets the module back as it was."""
    training = [part for part in model.modules() if part.training] if is_torch_module(model) else []
    try:
        for part in training:
            part.training = False
        yield
    finally:
        for part in training:
            part.training = True
