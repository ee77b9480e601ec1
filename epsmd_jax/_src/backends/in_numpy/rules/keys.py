"""Rules for JAX's default random keys, which give the same bits as XLA."""

import math
from typing import Any

import numpy as np

from epsmd_jax._src.backends import walker
from epsmd_jax._src.backends.in_numpy.operation import Operation, rule
from epsmd_jax._src.backends.in_numpy.source import Shape, Value


def _threefry(key: np.ndarray, high: Any, low: Any) -> tuple[Any, Any]:
    """Threefry-2x32 of 20 rounds (Salmon, Moraes, Dror and Shaw, 2011), on a counter's halves."""
    key = key.reshape(*key.shape[:-1], *(1,) * (np.ndim(low) - key.ndim + 1), 2)
    words = [key[..., 0], key[..., 1], key[..., 0] ^ key[..., 1] ^ np.uint32(0x1BD11BDA)]
    a, b = high + words[0], low + words[1]
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            a += b
            b = ((b << turn) | (b >> (32 - turn))) ^ a
        a, b = a + words[group % 3], b + words[(group + 1) % 3] + np.uint32(group)
    return a, b


def _counted(keys: np.ndarray, shape: Shape) -> tuple[Any, Any]:
    """For each key, the cipher of every place in an array of this shape."""
    places = np.arange(math.prod(shape), dtype=np.uint32).reshape((1,) * (keys.ndim - 1) + shape)
    return _threefry(keys, np.zeros_like(places), places)


def _bits(keys: np.ndarray, shape: Shape, dtype: np.dtype) -> Any:
    a, b = _counted(keys, shape)
    return (a.astype(dtype) << 32) | b if dtype.itemsize == 8 else (a ^ b).astype(dtype)


@rule("random_wrap", "random_unwrap")
def _as_key(op: Operation, a: Value) -> Value:
    """A key is held as its words."""
    return op.written("{0}", a)


@rule("random_seed", "random_fold_in", "random_split", "random_bits")
def _random(op: Operation, *inputs: Value, shape: Shape = (), num_streams: int = 1) -> Value | None:
    dtypes = {str(atom.aval.dtype) for atom in (*op.equation.invars, *op.equation.outvars)}
    if num_streams != 1 or "key<fry>" not in dtypes or walker.has_older_bits(op.equation):
        return None
    if op.name == "random_seed":
        high = "{0} >> 32" if inputs[0].dtype.itemsize == 8 else "0 * {0}"
        return op.written(f"np.stack([{high}, {{0}}], -1).astype('uint32')", *inputs)
    if op.name == "random_bits":
        return op.call(_bits, *inputs, shape, op.dtype)
    if op.name == "random_split":
        return op.written(f"np.stack({op.source.name(_counted)}({{0}}, {shape}), -1)", *inputs)
    key, number = inputs
    cipher = f"{op.source.name(_threefry)}({{0}}, 0 * {{1}}, {{1}})"
    number = op.source.view(op.cast(number, op.dtype), op.shape[:-1])
    return op.written(f"np.stack({cipher}, -1)", key, number)
