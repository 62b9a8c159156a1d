"""Build and run evop_simd.c, and give the library the same problems."""

import os
import shutil
import subprocess
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxevop as je


class UnavailableError(Exception):
    """This machine can't build the C."""


def normals(inputs, constraints):
    rows = np.abs(np.random.default_rng(0).normal(size=(constraints, inputs)))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def bowl_and_planes(u, normals):
    return jnp.sum((u - 0.8) ** 2), normals @ (u - 0.3) - 0.3


def problem(size):
    """The CSTR for None, or a cheap plant for ``(inputs, constraints)``."""
    if size is None:
        return je.problems.cstr()
    box = ([x] * size[0] for x in (0, 1, 0.3))
    return je.Problem(bowl_and_planes, *box, 0.002, 0.002, params=normals(*size))


def build(size, folder):
    """``run(campaigns) -> (seconds, violation probability, mean cost)`` for that problem."""
    compiler = shutil.which(os.environ.get("CC", "cc"))
    if compiler is None:
        raise UnavailableError("there is no C compiler")
    program, source = Path(folder) / "evop_simd", Path(__file__).with_name("evop_simd.c")
    flags = ["-DCSTR"] if size is None else [f"-DN={size[0]}", f"-DM={size[1]}"]
    line = [compiler, "-O3", "-march=native", "-fopenmp", *flags, source, "-lm", "-o", program]
    if subprocess.run(line, capture_output=True).returncode:
        raise UnavailableError("the C needs OpenMP, and AVX2 or AVX-512")
    planes = "" if size is None else " ".join(map(str, normals(*size).ravel()))

    def run(campaigns):
        output = subprocess.check_output([program, str(campaigns)], input=planes, text=True)
        return tuple(map(float, output.split()))

    return run
