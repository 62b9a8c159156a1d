"""Run a function in the kernel and by JAX, and compare."""

import contextlib
from unittest import mock

import jax
import numpy as np

from jaxevop.kernel import Kernel, machine

# For each number of lanes: a model of processor that has just those vectors.
_MODELS = {16: ("x86-64-v4", "avx512vl"), 8: ("x86-64-v3", "avx2"), 4: ("x86-64-v2", "sse4.2")}


def processors():
    """This processor, and every kind that it can stand in for."""
    own = machine.this_processor()
    if own.architecture != "x86_64":
        return [own]
    return [own] + [
        own._replace(name=name, features="", lanes=lanes, roomy=False)
        for lanes, (name, needed) in _MODELS.items()
        if f"+{needed}" in own.features.split(",")
    ]


@contextlib.contextmanager
def compiling_for(processor):
    with mock.patch.object(machine, "this_processor", return_value=processor):
        yield


def compiled(function, *rows, shared=()):
    """The kernel of ``function(*shared, *row)``."""
    row = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in rows]
    closed = jax.make_jaxpr(function)(*shared, *row)
    return Kernel(closed, [False] * len(shared) + [True] * len(rows))


def in_kernel(function, *rows, shared=()):
    return compiled(function, *rows, shared=shared)([*shared, *rows])[0]


def by_jax(function, *rows, shared=()):
    """One row at a time, which is what a function means."""
    every = jax.jit(lambda shared, rows: jax.lax.map(lambda row: function(*shared, *row), rows))
    return [np.asarray(x) for x in jax.tree.leaves(every(shared, rows))]


def assert_same(function, *rows, shared=(), ulps=0, atol=0.0):
    """Without a tolerance, even the signs of zeros must agree."""
    got, expected = (run(function, *rows, shared=shared) for run in (in_kernel, by_jax))
    for i, (ours, theirs) in enumerate(zip(got, expected, strict=True)):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        same = ours == theirs
        if ours.dtype.kind == "f":
            same &= (np.signbit(ours) == np.signbit(theirs)) | bool(atol)
            with np.errstate(all="ignore"):
                room = ulps * np.finfo(ours.dtype).eps * np.abs(theirs) + atol
                near = (np.abs(ours - theirs) <= room) & np.isfinite(theirs) & (room > 0)
            same |= near | (np.isnan(ours) & np.isnan(theirs))
        wrong = np.unique(np.nonzero(~same)[0])[:5]
        assert same.all(), (i, [x[wrong] for x in rows], ours[wrong], theirs[wrong])


def awkward(dtype):
    """The numbers on which an instruction and JAX are likeliest to differ."""
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return np.array([False, True])
    if dtype.kind == "f":
        kind = np.finfo(dtype)
        sizes = [0, kind.smallest_subnormal, kind.tiny / 3, kind.tiny, 1e-20, 0.25, 0.5, 1, 1.5]
        sizes += [2, 2.5, 3, 127.5, 256, 2.0**31, 2.0**32, 2.0**63, 2.0**64, kind.max, np.inf]
        return np.array([*sizes, *np.negative(sizes), np.nan], dtype)
    kind = np.iinfo(dtype)
    numbers = [0, 1, 2, 3, 7, kind.bits - 1, kind.bits, kind.bits + 1, 100, kind.max - 1, kind.max]
    negative = [-1, -2, -7, -kind.bits, kind.min + 1, kind.min] if kind.min else []
    return np.array(numbers + negative, dtype)


def pairs(dtype):
    return [x.ravel() for x in np.meshgrid(awkward(dtype), awkward(dtype))]
