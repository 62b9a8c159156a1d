"""The kernel as a ``vmap`` that works under ``jit``, ``grad`` and another ``vmap``.

It is a primitive, so that JAX drops the results that nothing uses before the kernel is compiled,
and so that the path is chosen only when the device is known.
"""

import functools
from collections.abc import Callable
from typing import Any, Literal, cast, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import JaxprEqn, Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir, partial_eval

from jaxevop.core import ambient, checks
from jaxevop.core.batches import by_rows
from jaxevop.kernel.kernel import Kernel
from jaxevop.kernel.program import UnsupportedError, pruned

Path = Literal["auto", "kernel", "plain"]
"""How campaigns run: in the fused kernel, by plain ``jit(vmap(...))``, or by the better one."""

PATHS = get_args(Path)


def check_path(path: Any) -> Path:
    return cast(Path, checks.choice("path", path, PATHS))


def refusal(reason: object) -> ValueError:
    """The error for a kernel that was asked for and can't be had."""
    return ValueError(f"path is 'kernel', but {reason}; leave path out to use the plain one")


def vmap(
    function: Callable[[Any], Any], rows: Any, path: Path = "auto", brief: bool = False
) -> Any:
    """``jax.vmap(function)(rows)``, in the kernel where that can be done.

    Derivatives are those of ``jax.vmap``, in whatever the function closes over. ``brief`` is as for
    ``Kernel``.
    """
    leaves = jax.tree.leaves(rows)

    def plainly(reason: str) -> Any:
        if path == "kernel":
            raise refusal(reason)
        return by_rows(jax.vmap(function), rows)

    if path == "plain" or _any_sharded(leaves):
        return plainly("the keys are sharded")
    row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(row)
    constants = list(closed.consts)
    if closed.effects or _any_sharded(constants):
        return plainly("the campaign has side effects, or reads sharded arrays")

    def one(*arguments: Array) -> list[Array]:
        shared = len(constants)
        return jax.core.eval_jaxpr(closed.jaxpr, arguments[:shared], *arguments[shared:])

    jaxpr = jax.make_jaxpr(one)(*constants, *jax.tree.leaves(row))
    params: Any = {
        "jaxpr": jaxpr,
        "shared": len(constants),
        "path": path,
        "brief": brief,
        "settings": ambient.current(),
    }

    @jax.custom_jvp
    def every(*arguments: Array) -> list[Array]:
        return _many.bind(*arguments, **params)

    @functools.partial(every.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> Any:
        if path == "kernel":
            raise refusal("the kernel has no derivatives")
        # A zero tangent is left out: times an infinite slope, it would make NaN.
        moving = {i: x for i, x in enumerate(tangents) if not isinstance(x, SymbolicZero)}

        def moved(changed: dict[int, Array]) -> list[Array]:
            return _plain(*(changed.get(*x) for x in enumerate(primals)), **params)

        return jax.jvp(moved, [{i: primals[i] for i in moving}], [moving])

    return jax.tree.unflatten(jax.tree.structure(shapes), every(*constants, *leaves))


def _any_sharded(arrays: list[Any]) -> bool:
    return any(not jax.typeof(x).sharding.mesh.empty for x in arrays)


def _plain(*arguments: Array, jaxpr: Any, shared: int, **_: Any) -> list[Array]:
    axes = [None] * shared + [0] * (len(arguments) - shared)
    return jax.vmap(jaxpr_as_fun(jaxpr), axes)(*arguments)


def _results(*avals: Any, jaxpr: Any, **_: Any) -> list[Any]:
    count = avals[-1].shape[0]
    return [jax.core.ShapedArray((count, *x.shape), x.dtype, x.weak_type) for x in jaxpr.out_avals]


def _lower(context: Any, *operands: Any, **params: Any) -> Any:
    def in_kernel(*arguments: Array) -> list[Array]:
        def call(_: Any, results: list[Any], *given: Any) -> None:
            with ambient.adopted(params["settings"]):
                kernel(given, [np.asarray(x) for x in results])

        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in context.avals_out]
        return buffer_callback(call, shapes)(*arguments)

    function = in_kernel
    with ambient.adopted(params["settings"]):
        try:
            buffer_callback = _callback_for(context.module_context)
            varying = [i >= params["shared"] for i in range(len(operands))]
            kernel = Kernel(
                params["jaxpr"], varying, insist=params["path"] == "kernel", brief=params["brief"]
            )
        except UnsupportedError as reason:
            if params["path"] == "kernel":
                raise refusal(reason) from None
            function = functools.partial(_plain, **params)
        return mlir.lower_fun(function, multiple_results=True)(context, *operands)


def _callback_for(module: Any) -> Callable[..., Any]:
    """What lets a program of XLA's call the kernel on its own arrays, where it can do that."""
    try:
        from jax.experimental.buffer_callback import buffer_callback

        alone = tuple(module.platforms) == ("cpu",) and module.axis_context.num_devices == 1
        exported = module.lowering_parameters.for_export
    except (ImportError, AttributeError) as error:
        raise UnsupportedError(f"JAX can't call the kernel here ({error})") from error
    if exported or not alone:
        raise UnsupportedError("the program isn't for one CPU device of this process")
    return buffer_callback


def _prune(used: list[bool], *given: Any) -> tuple[list[bool], Any]:
    (equation,) = (x for x in given if isinstance(x, JaxprEqn))  # JAX's versions differ in the rest
    if not any(used):
        return [False] * len(equation.invars), None
    params = equation.params | {"jaxpr": pruned(equation.params["jaxpr"], used)}
    outvars = [var for var, kept in zip(equation.outvars, used, strict=True) if kept]
    return [True] * len(equation.invars), equation.replace(outvars=outvars, params=params)


def _batch(_: Any, arguments: Any, axes: Any, **params: Any) -> tuple[list[Array], list[Any]]:
    """An outer ``vmap`` runs the kernel once for each of its rows."""

    def one(row: dict[int, Array]) -> list[Array]:
        return _many.bind(*(row.get(*x) for x in enumerate(arguments)), **params)

    rows = {i: jnp.moveaxis(arguments[i], d, 0) for i, d in enumerate(axes) if d is not None}
    results = jax.lax.map(one, rows) if rows else one({})
    return results, [0 if rows else None] * len(results)


_many = Primitive("jaxevop_kernel")
_many.multiple_results = True
_many.is_high = lambda *_, **__: False  # type: ignore[method-assign]  # the kernel expands those
_many.def_impl(lambda *x, **params: jax.jit(functools.partial(_many.bind, **params))(*x))
_many.def_abstract_eval(_results)
mlir.register_lowering(_many, _lower)
partial_eval.dce_rules[_many] = _prune
batching.fancy_primitive_batchers[_many] = _batch
