"""Random numbers addressed by particle and step, so that chunks and devices cannot change them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from activejax.base.hardware import in_memory
from activejax.base.pytree import Scalar, T, float_type, pytree
from activejax.base.shapes import Columns, Ids, Values

KEPT_NOISE = "noise"  # costs more to draw again in a backward pass than to keep
_GOLDEN_RATIOS = (1.6180339887498949, 1.324717957244746, 1.2207440846057596)  # the roots of x^(dim + 1) = x + 1
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)  # of Threefry-2x32 (Salmon and others, 2011)
_CENTRAL_AND_OUTER = (  # coefficients of Giles's two polynomials, from the highest power down
    (2.81022636e-08, -0.000200214257),
    (3.43273939e-07, 0.000100950558),
    (-3.5233877e-06, 0.00134934322),
    (-4.39150654e-06, -0.00367342844),
    (0.00021858087, 0.00573950773),
    (-0.00125372503, -0.0076224613),
    (-0.00417768164, 0.00943887047),
    (0.246640727, 1.00167406),
    (1.50140941, 2.83297682),
)


def threefry(key: tuple[Values, Values], a: Array, b: Array) -> tuple[Array, Array]:
    """Threefry-2x32-20 (Salmon et al. 2011), bit for bit the generator of `jax.random`.

    On CPU, JAX lowers its own copy to a loop that cannot fuse with the arithmetic around it.
    """
    keys = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    a, b = a + keys[0], b + keys[1]
    for index in range(20):
        rotation = _ROTATIONS[index % 8]
        a = lax.add(a, b)
        turned = lax.shift_left(b, np.uint32(rotation)), lax.shift_right_logical(b, np.uint32(32 - rotation))
        b = lax.bitwise_xor(lax.bitwise_or(*turned), a)
        if index % 4 == 3:
            injection = index // 4 + 1
            a = a + keys[injection % 3]
            b = b + (keys[(injection + 1) % 3] + np.uint32(injection))
    return a, b


def inverse_erf(x: Array) -> Array:
    """By the polynomials of Giles (2010), as in XLA, but without its `log1p`, which costs more than all the rest."""
    if x.dtype != np.float32:
        return lax.erf_inv(x)
    w = -lax.log(1 - x * x)
    is_central = w < 5
    w, total = lax.select(is_central, w - 2.5, lax.sqrt(w) - 3), lax.full_like(x, 0)
    for central, outer in _CENTRAL_AND_OUTER:
        total = lax.add(lax.mul(total, w), lax.select(is_central, lax.full_like(x, central), lax.full_like(x, outer)))
    return total * x


def normal_quantile(shares: Array) -> Array:
    return 2**0.5 * inverse_erf(2 * shares - 1)


@pytree
class Noise:
    """The noise of the particles numbered `ids`. Draws have shape (rows, particles).

    A draw is a pure function of this object: take each independent one from its own `stream`.
    """

    seed: Array | np.ndarray  # (2,) uint32
    ids: Ids | np.ndarray

    def at_step(self, step: Scalar) -> "Noise":
        return Noise(self.seed + jnp.asarray(step).astype(np.uint32) * np.array([0, 1], np.uint32), self.ids)

    def stream(self, number: Scalar) -> "Noise":
        word = (self.seed[0] ^ (self.seed[0] >> 15)) * np.uint32(0x9E3779B1)
        word = word + jnp.asarray(number + 1).astype(np.uint32)
        return Noise(jnp.stack([word, self.seed[1]]), self.ids)

    def keys(self) -> Array:
        """A JAX key for each particle."""
        return jax.random.wrap_key_data(jnp.concatenate(self._bits(1)).T, impl="threefry2x32")

    def uniform(self, rows: int) -> Array:
        """On the open interval (0, 1). float64 refines the float32 draws, so both follow one path."""
        return checkpoint_name(in_memory(self._uniform(rows)), KEPT_NOISE)

    def even(self, rows: int) -> Array:
        """Like `uniform`, in up to three rows, but a Kronecker sequence, any run of which fills the cube evenly."""
        steps = (2**32 / _GOLDEN_RATIOS[rows - 1] ** np.arange(1, rows + 1)).astype(np.uint32)
        return (((self.ids[None] * steps[:, None] + np.uint32(2**31)) >> 9).astype(float_type()) + 0.5) * 2.0**-23

    def _bits(self, rows: int) -> tuple[Array, Array]:
        shape = (rows, len(self.ids))
        counters = jnp.broadcast_to(self.ids, shape), lax.broadcasted_iota(np.uint32, shape, 0)
        return threefry((self.seed[0], self.seed[1]), *counters)

    def _uniform(self, rows: int) -> Array:
        (high, low), dtype = self._bits(rows), float_type()
        fraction = 0.5 if dtype == np.float32 else ((low >> 4).astype(dtype) + 0.5) * 2.0**-28
        return ((high >> 9).astype(np.int32).astype(dtype) + fraction) * 2.0**-23

    @jax.jit(static_argnums=1)  # traced once, however many draws a step makes
    def normal(self, rows: int) -> Array:
        return checkpoint_name(in_memory(normal_quantile(self._uniform(rows))), KEPT_NOISE)

    def normal_pair(self, rows: int) -> tuple[Array, Array]:
        """Two independent draws for the price of one, by Box and Muller's method.

        One word gives 22 bits to the radius, which thus ends at 5.65, and 10 to the angle.
        """
        bits, dtype = in_memory(self._bits(rows)[0]), float_type()
        share = ((bits >> 10).astype(np.int32).astype(dtype) + 0.5) * 2.0**-22
        radius = lax.sqrt(-lax.log(share))  # over √2, which the turn by 45° restores
        angle = ((bits & 255).astype(np.int32).astype(dtype) - 127.5) * (np.pi / 512)
        square = angle * angle  # series, since XLA's own sine is not vectorised
        cos = 1 - square * (1 / 2 - square * (1 / 24 - square * (1 / 720 - square / 40320)))
        sin = angle * (1 - square * (1 / 6 - square * (1 / 120 - square / 5040)))
        first, second = (jnp.where((bits & sign) == 0, radius, -radius) for sign in (256, 512))
        return checkpoint_name((first * (cos + sin), second * (cos - sin)), KEPT_NOISE)

    def direction(self, dim: int) -> Columns:
        """Unit vectors, uniform on the sphere."""
        vector = self.normal(dim)
        return vector * lax.rsqrt(sum(row**2 for row in vector))[None]


def keeping_noise(step: Callable[..., T]) -> Callable[..., T]:
    """In a scan's backward pass, all is worked out again but the noise."""
    return jax.checkpoint(step, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names(KEPT_NOISE))


@jax.jit
def seed_of(key: Array) -> Array:
    return jax.random.bits(key, (2,), np.uint32)
