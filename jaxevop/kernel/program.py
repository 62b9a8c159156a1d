"""A jaxpr as flat lists of steps: calls are inlined, and only loops and branches still nest."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params
from jax.interpreters import partial_eval

Shape = tuple[int, ...]

_CALLS = {"jit", "closed_call", "eval_jaxpr", "remat2", "custom_jvp_call", "custom_vjp_call"}


class UnsupportedError(Exception):
    """The kernel can't run this program. The message says why."""


@dataclasses.dataclass(eq=False, slots=True)
class Variable:
    """An array of one campaign.

    Attributes:
        aval: JAX's type for it.
        dtype: The type of an element. A random key is one element of 64 bits.
        constant: Its value, if that is known while compiling.
        uses: How often it is read.
        varying: Whether it may differ between lanes.
    """

    aval: Any
    shape: Shape
    dtype: np.dtype
    constant: np.ndarray | None = None
    uses: int = 0
    varying: bool = False

    @classmethod
    def of(cls, aval: Any, value: Any = None) -> "Variable":
        if not isinstance(aval, jax.core.ShapedArray):
            raise UnsupportedError(f"the kernel has no values of type {aval}")
        if aval.size >= 2**31:
            raise UnsupportedError("an array is too large for lanes, whose indices have 32 bits")
        dtype = aval.dtype
        if not isinstance(dtype, np.dtype) and str(dtype) == "key<fry>":
            dtype = np.dtype(np.uint64)
            if value is not None:
                with jax.ensure_compile_time_eval():
                    words = np.asarray(jax.random.key_data(value), dtype)
                value = words[..., 0] << 32 | words[..., 1]
        elif getattr(dtype, "char", "key") not in "?bBhHiIlLqQfd":
            raise UnsupportedError(f"the kernel has no numbers of type {dtype}")
        return cls(aval, aval.shape, dtype, None if value is None else np.array(value, dtype))

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Step(NamedTuple):
    """One primitive. ``bodies`` are a loop's test and body, or the branches of a choice."""

    name: str
    primitive: Any
    params: dict[str, Any]
    inputs: list[Variable]
    outputs: list[Variable]
    bodies: list["Program"]
    has_effects: bool


class Program(NamedTuple):
    """Steps in their order."""

    inputs: list[Variable]
    steps: list[Step]
    outputs: list[Variable]

    def walk(self) -> Iterator[Step]:
        """Every step, those in loops and branches too."""
        for step in self.steps:
            yield step
            for body in step.bodies:
                yield from body.walk()


class Loop(NamedTuple):
    """The parts of a ``scan``: what it only reads, what it carries, and what it scans over."""

    fixed: slice
    carried: slice
    rows: slice
    carries: int

    @classmethod
    def of(cls, step: Step) -> "Loop":
        """JAX's versions name these counts differently, but the shapes tell them."""

        def stacked(outer: list[Variable], inner: list[Variable]) -> int:
            return sum(len(a.shape) > len(b.shape) for a, b in zip(outer, inner, strict=True))

        (body,) = step.bodies
        carries = len(step.outputs) - stacked(step.outputs, body.outputs)
        end = len(step.inputs) - stacked(step.inputs, body.inputs)
        return cls(slice(end - carries), slice(end - carries, end), slice(end, None), carries)


@dataclasses.dataclass(frozen=True)
class Reader:
    """Turns jaxprs into programs.

    Attributes:
        known: The primitives that have a rule.
        expansions: For others, ``f(*arrays, **params)`` in terms of those.
    """

    known: Container[str]
    expansions: Mapping[str, Callable[..., Any]]

    def read(self, closed: Any, varying: Sequence[bool]) -> Program:
        """The program, without what its results don't need. Some arguments are ``varying``."""
        program = self._body(pruned(closed, [True] * len(closed.out_avals)))
        _mark_varying(program, [x for x, on in zip(program.inputs, varying, strict=True) if on])
        return program

    def _body(self, closed: Any) -> Program:
        inputs = [Variable.of(var.aval) for var in _open(closed).invars]
        steps: list[Step] = []
        outputs = self._inline(closed, inputs, steps)
        for variable in outputs:
            variable.uses += 1
        needed = []
        for step in reversed(steps):
            if step.has_effects or any(variable.uses for variable in step.outputs):
                needed.append(step)
                for variable in step.inputs:
                    variable.uses += 1
        return Program(inputs, needed[::-1], outputs)

    def _inline(self, closed: Any, arguments: list[Variable], steps: list[Step]) -> list[Variable]:
        def read(atom: Any) -> Variable:
            return Variable.of(atom.aval, atom.val) if isinstance(atom, Literal) else seen[atom]

        jaxpr = _open(closed)
        constants = zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True)
        seen = {var: Variable.of(var.aval, value) for var, value in constants}
        seen.update(zip(jaxpr.invars, arguments, strict=True))
        for equation in jaxpr.eqns:
            results = self._equation(equation, list(map(read, equation.invars)), steps)
            seen.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _equation(self, equation: Any, inputs: list[Variable], steps: list[Step]) -> list[Variable]:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:
            return self._inline(params.get("jaxpr") or params["call_jaxpr"], inputs, steps)
        if platforms := params.get("branches_platforms"):
            cpu = next(i for i, names in enumerate(platforms) if not names or "cpu" in names)
            return self._inline(params["branches"][cpu], inputs[1:], steps)
        if name not in self.known:
            return self._inline(self._expanded(equation), inputs, steps)
        nested = {"scan": ["jaxpr"], "while": ["cond_jaxpr", "body_jaxpr"]}.get(name, [])
        bodies = map(self._body, params["branches"] if name == "cond" else map(params.get, nested))
        outputs = [Variable.of(var.aval) for var in equation.outvars]
        effects = bool(equation.effects)
        steps.append(Step(name, equation.primitive, params, inputs, outputs, [*bodies], effects))
        return outputs

    def _expanded(self, equation: Any) -> Any:
        """A primitive without a rule, as a jaxpr of others.

        Libraries such as Equinox define their primitives by JAX code. That code says what one
        means for a single campaign, which is what each lane computes.
        """
        primitive, avals = equation.primitive, [atom.aval for atom in equation.invars]
        high = primitive.is_high(*avals, **equation.params)
        own = primitive.to_lojax if high else primitive.impl
        function = self.expansions.get(primitive.name, own)
        missing = UnsupportedError(f"the kernel has no rule for the primitive {primitive.name!r}")
        try:
            closed = jax.make_jaxpr(lambda *x: function(*x, **equation.params))(*avals)
        except Exception as error:
            raise missing from error
        if not high and _repeats(closed.jaxpr, equation):
            raise missing
        return closed


def pruned(closed: Any, used: Sequence[bool]) -> Any:
    """A closed jaxpr with only some of its results, and all of its arguments."""
    jaxpr, _ = partial_eval.dce_jaxpr(closed.jaxpr, used, instantiate=True)
    return closed.replace(jaxpr=jaxpr)


def _open(closed: Any) -> Any:
    return getattr(closed, "jaxpr", closed)


def _repeats(jaxpr: Any, equation: Any) -> bool:
    """Whether a definition is only the equation again, as for those that XLA implements."""
    return any(
        (other.primitive is equation.primitive and len(jaxpr.eqns) == 1)
        or (other.primitive.name in _CALLS and _any_repeats(other.params, equation))
        for other in jaxpr.eqns
    )


def _any_repeats(params: dict[str, Any], equation: Any) -> bool:
    return any(_repeats(inner, equation) for inner in jaxprs_in_params(params))


def _mark_varying(program: Program, sources: list[Variable]) -> None:
    """Mark all that these variables reach. A loop must know that of its carry before it starts."""
    reaches = defaultdict(list)
    for step in program.walk():
        for source, target in _dependencies(step):
            reaches[source].append(target)
        if step.name.endswith("callback"):  # each lane makes its own call
            sources += step.outputs
    while sources:
        if not (variable := sources.pop()).varying:
            variable.varying = True
            sources += reaches[variable]


def _dependencies(step: Step) -> Iterable[tuple[Variable, Variable]]:
    def paired(*pairs: tuple[list[Variable], list[Variable]]) -> list[tuple[Variable, Variable]]:
        return [pair for a, b in pairs for pair in zip(a, b, strict=False)]

    inputs, outputs = step.inputs, step.outputs
    if step.name == "scan":
        (body,) = step.bodies
        carry = body.inputs[Loop.of(step).carried]
        return paired(
            (inputs, body.inputs), (body.outputs, carry), (body.outputs, outputs), (carry, outputs)
        )
    if step.name == "while":
        (test, body), first = step.bodies, step.params["cond_nconsts"]
        carry = body.inputs[step.params["body_nconsts"] :]
        given = (inputs[:first] + carry, test.inputs), (inputs[first:], body.inputs)
        stopping = test.outputs * len(carry), carry
        return paired(*given, stopping, (body.outputs, carry), (carry, outputs))
    if step.name == "cond":
        each = [x for b in step.bodies for x in ((inputs[1:], b.inputs), (b.outputs, outputs))]
        return paired(*each, (inputs[:1] * len(outputs), outputs))
    return [(source, target) for source in inputs for target in outputs]
