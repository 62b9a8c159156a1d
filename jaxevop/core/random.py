"""Counter-based random numbers: each draw is a function of (campaign key, cycle, position).

The bits are Threefry-2x32 with 20 rounds, the generator of ``jax.random``.
"""

import enum
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.core import checks
from jaxevop.core.batches import by_rows
from jaxevop.core.pytree import Numbers

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


class Stream(enum.IntEnum):
    """What a campaign needs random numbers for, beside its standard normal noise."""

    ALGORITHM = 0
    NOISE_MODEL = 1
    PLANT = 2
    CONTEXTS = 3


@jax.jit
def threefry(key: Array, high: Numbers, low: Numbers) -> tuple[Array, Array]:
    """Two random 32-bit words for each counter ``(high, low)``, under a key of two words."""
    return threefry_rounds(key[0], key[1], high, low)


def threefry_rounds(first: Any, second: Any, high: Any, low: Any) -> tuple[Any, Any]:
    """The same in operators alone, so that it serves the kernel's values as well as arrays.

    It is written out because JAX's own version for CPUs is a loop that XLA can't fuse.
    """
    words = (first, second, first ^ second ^ np.uint32(0x1BD11BDA))
    x, y = high + words[0], low + words[1]
    for block in range(5):
        for bits in _ROTATIONS[block % 2]:
            x = x + y
            y = ((y << bits) | (y >> (32 - bits))) ^ x
        x = x + words[(block + 1) % 3]
        y = y + (words[(block + 2) % 3] + np.uint32(block + 1))
    return x, y


def key_words(key: Array) -> Array:
    """Any JAX key as the two words that the functions here take."""
    if not isinstance(key, jax.Array | np.ndarray) or jnp.issubdtype(key.dtype, jnp.floating):
        raise ValueError(f"key must be a JAX key, such as jax.random.key(0), not {key!r}")
    given, key = key.shape, _typed(key)
    if key is None or key.shape != ():
        raise ValueError(f"key must be one JAX key, not of shape {given}; vmap over many")
    words = jax.random.key_data(key)
    return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


def many_key_words(keys: Array) -> Array:
    """The same for a row of keys, shape ``(k, 2)``."""
    typed = _typed(keys) if isinstance(keys, jax.Array | np.ndarray) else None
    if typed is None or typed.ndim != 1:
        raise ValueError(
            "keys must be a row of JAX keys, such as jax.random.split(jax.random.key(0), 1000), "
            f"not {checks.show(keys)}"
        )
    words = jax.random.key_data(typed)
    if words.shape[1:] == (2,):
        return words
    # Under vmap, the "rbg" generators would draw everything from the first key.
    return by_rows(lambda part: jax.lax.map(key_words, part), typed)


def _typed(keys: Any) -> Any:
    """Keys of either kind as typed keys; None if these are no keys."""
    if jnp.issubdtype(keys.dtype, jax.dtypes.prng_key):
        return keys
    if not jnp.issubdtype(keys.dtype, jnp.integer):
        return None
    try:
        impl = "threefry2x32" if keys.shape[-1:] == (2,) else None
        return jax.random.wrap_key_data(keys.astype(np.uint32), impl=impl)
    except TypeError:
        return None


def campaign_words(seed: Numbers, high: Numbers, low: Numbers) -> Array:
    """The key of campaign ``high * 2**32 + low`` of a study; all three are ``uint32``.

    Below 2**32 it equals ``jax.random.fold_in(jax.random.key(seed), index)``.
    """
    return jnp.stack(threefry(jnp.stack([jnp.zeros_like(seed), seed]), high, low), axis=-1)


def campaign_key(seed: int, index: int) -> Array:
    """The JAX key with which ``run`` repeats one campaign of a study."""
    words = campaign_words(*np.array([seed, *divmod(index, 2**32)], np.uint32))
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def stream_key(key: Array, stream: Stream) -> Array:
    """A JAX key that is independent of the campaign's normals and of its other streams."""
    words = jnp.stack(threefry(key, np.uint32(0), np.uint32(stream)))
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def normals(key: Array, cycle: Numbers, shape: tuple[int, ...]) -> Array:
    """The standard normals of one cycle of a campaign; cycle 0 is the first experiment.

    float32 and float64 give the same numbers up to rounding. The tails reach 7.5 σ in both.
    """
    count = math.prod(shape)
    slots = np.arange((count + 1) // 2, dtype=np.uint32)
    x, y = _box_muller(*threefry(key, jnp.asarray(cycle).astype(jnp.uint32) + 1, slots))
    pairs = jnp.stack([x, y], axis=1)
    return pairs.reshape(-1)[:count].reshape(shape)


def _box_muller(first: Array, second: Array) -> tuple[Array, ...]:
    """Two normals from two words: 40 bits of length, 22 of angle and 2 of quadrant."""
    fraction = ((second & 0xFF).astype(jnp.int32).astype(float) + 0.5) * 2.0**-8
    length = jnp.sqrt(-2 * jnp.log((first.astype(float) + fraction) * 2.0**-32))
    length = jnp.where(second & 0x100 != 0, length, -length)
    angle = ((second >> 10).astype(jnp.int32).astype(float) - (2**21 - 0.5)) * (math.pi * 2.0**-23)
    sine, cosine = angle * _series(angle * angle, 1), _series(angle * angle, 0)
    turn = second & 0x200 != 0
    x, y = jnp.where(turn, sine, cosine), jnp.where(turn, cosine, sine)
    return length * x, length * y


def _series(square: Array, power: int) -> Array:
    """cos(x) (power 0) or sin(x)/x (power 1) from x², exact to rounding for |x| ≤ π/4."""
    terms = 5 if square.dtype == jnp.float32 else 9
    total = jnp.zeros_like(square)
    for k in reversed(range(terms)):
        term = (-1) ** k / math.factorial(2 * k + power)
        total = total * square + term if k < terms - 1 else total + term
    return total
