"""Instructions on single numbers, in nested scopes.

A value is either the same in all lanes, and then a scalar, or it is *varying*, and then a vector.
Building an instruction folds constants, finds an equal one that exists already, and moves it out of
every loop that it doesn't depend on. So rules can be written naively, and LLVM needs no optimiser.
"""

import contextlib
import dataclasses
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxevop.kernel.program import UnsupportedError

BOOL, INDEX = np.dtype(bool), np.dtype(np.int32)

ROW = 4  # float32 numbers in the narrowest vector

_MOST_INSTRUCTIONS = 400_000  # LLVM would take about a minute
_COMPARISONS = {"eq": operator.eq, "ne": operator.ne, "lt": operator.lt, "le": operator.le}
_FOLDS: dict[str, Callable[..., Any]] = _COMPARISONS | {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "abs": np.abs,
}


@dataclasses.dataclass(eq=False, slots=True)
class Scope:
    """Instructions and inner scopes, in their order.

    Attributes:
        kind: ``"for"``, ``"while"`` (until a ``break``), ``"if"``, or ``"root"``.
        control: How often a ``for`` repeats, or whether an ``if`` is entered.
        counter: The number of a ``for``'s present pass, from 0.
        closed: Whether it has been placed in its parent. Its values can't be used after that.
        is_elementwise: Whether each pass computes other elements of some arrays.
    """

    kind: str
    parent: "Scope | None" = None
    control: Any = None
    counter: Any = None
    items: list[Any] = dataclasses.field(default_factory=list)
    closed: bool = False
    is_elementwise: bool = False
    depth: int = 0
    floor: Any = None
    """The nearest scope that may not run at all. Work isn't moved out of that."""

    def __post_init__(self) -> None:
        self.depth = self.parent.depth + 1 if self.parent else 0
        self.floor = self.parent.floor if self.parent and self.kind == "for" else self

    def close(self) -> None:
        if self.parent is not None and not self.closed:
            self.closed = True
            self.parent.items.append(self)


@dataclasses.dataclass(eq=False, slots=True)
class Buffer:
    """Memory for an array. If it is varying, each element is a vector of all lanes.

    Attributes:
        scope: It is used only in there.
        slot: Its place among the kernel's arguments; None for scratch memory.
        address: Where it lies in the scratch memory, once that is laid out.
    """

    size: int
    dtype: np.dtype
    varying: bool
    scope: Scope
    slot: int | None = None
    address: int | None = None


def _operator(op: str, swapped: bool = False) -> Callable[["Value", Any], "Value"]:
    def apply(value: "Value", other: Any) -> "Value":
        other = value.like(other)
        return value.code.binary(op, *((other, value) if swapped else (value, other)))

    return apply


@dataclasses.dataclass(eq=False, slots=True, repr=False)
class Value:
    """An instruction, and its result. Operators are the processor's own, without JAX's guards.

    Attributes:
        data: A constant's number, the buffer of a load or store, or a function's name.
    """

    code: "Code"
    op: str
    dtype: np.dtype
    args: tuple["Value", ...]
    varying: bool
    scope: Scope
    data: Any = None

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("mul")
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", True)
    __floordiv__, __mod__ = _operator("div"), _operator("rem")
    __and__ = __rand__ = _operator("and")
    __or__, __xor__ = _operator("or"), _operator("xor")
    __lshift__, __rshift__ = _operator("shl"), _operator("shr")
    __lt__, __gt__ = _operator("lt"), _operator("lt", True)
    __le__, __ge__ = _operator("le"), _operator("le", True)
    eq, ne = _operator("eq"), _operator("ne")
    max, min = _operator("max"), _operator("min")
    __array_ufunc__ = None

    def __bool__(self) -> bool:
        raise TypeError("a value isn't known while compiling; use where")

    def __neg__(self) -> "Value":
        return self.apply("neg") if self.dtype.kind == "f" else 0 - self

    def __invert__(self) -> "Value":
        return self ^ ~np.zeros((), self.dtype)

    def __abs__(self) -> "Value":
        return self.apply("abs") if self.dtype.kind == "f" else self.max(-self)

    def like(self, other: Any) -> "Value":
        """A Python number as a constant of this type."""
        return other if isinstance(other, Value) else self.code.constant(other, self.dtype)

    def apply(self, op: str, *others: Any, data: Any = None) -> "Value":
        """An instruction whose operands and result all have this type."""
        return self.code.pure(op, self.dtype, (self, *map(self.like, others)), data)

    def cast(self, dtype: Any) -> "Value":
        """The number in another type, which must be able to hold it if this is a float."""
        if (dtype := np.dtype(dtype)) == self.dtype:
            return self
        if self.op == "constant":
            with np.errstate(all="ignore"):
                return self.code.constant(self.data.astype(dtype), dtype)
        return self.ne(0) if dtype == BOOL else self.code.pure("cast", dtype, (self,))

    def view(self, dtype: Any) -> "Value":
        """The same bits as another type."""
        dtype = np.dtype(dtype)
        return self if dtype == self.dtype else self.code.pure("view", dtype, (self,))

    def rounded(self) -> "Value":
        """The same for several readers, who must all see one number. So none fuses with it."""
        return self.apply("rounded") if self.op == "mul" and self.dtype.kind == "f" else self

    def split(self) -> tuple["Value | None", int]:
        """An integer as a value plus a constant."""
        if self.op == "constant":
            return None, int(self.data)
        if self.op == "add" and self.args[1].op == "constant":
            return self.args[0], int(self.args[1].data)
        return self, 0


def instructions(scope: Scope) -> Iterator[Value]:
    """All that a scope holds, in their order."""
    for item in scope.items:
        yield from instructions(item) if isinstance(item, Scope) else (item,)


def buffers_of(value: Value) -> list[Buffer]:
    """Those that an instruction reads or writes."""
    if value.op in ("copy", "callback"):
        return value.data if value.op == "copy" else value.data.buffers
    return [value.data] if isinstance(value.data, Buffer) else []


def is_numbered(value: Value) -> bool:
    """Whether an instruction reads or writes an element that is known while compiling."""
    return value.op in ("load", "store") and value.args[0].op == "constant"


def where(condition: Value, yes: Any, no: Any) -> Value:
    """``yes`` or ``no``, of which one may be a Python number."""
    yes, no = (yes, yes.like(no)) if isinstance(yes, Value) else (no.like(yes), no)
    if yes.op == "select" and yes.args[0] is condition:
        yes = yes.args[1]
    if condition.op == "constant" or yes is no:
        return yes if yes is no or condition.data else no
    return condition.code.pure("select", yes.dtype, (condition, yes, no))


class Code:
    """A kernel while it is being built.

    Attributes:
        lanes: How many campaigns run side by side.
        scope: Where stores, loops and branches go just now.
        active: Which lanes are really there. The others compute too, but nothing comes of that.
        arguments: For each slot, its array if that is a constant.
    """

    def __init__(self, lanes: int) -> None:
        self.lanes, self.root = lanes, Scope("root")
        self.scope = self.root
        self.arguments: list[np.ndarray | None] = []
        self._known: dict[tuple[Any, ...], Value] = {}
        self.active = self.constant(True, BOOL)
        self.lane = self.pure("lane", INDEX, (), varying=True)

    def constant(self, number: Any, dtype: np.dtype = INDEX) -> Value:
        number = dtype.type(number)
        key = dtype, number.tobytes()
        if key not in self._known:
            self._known[key] = Value(self, "constant", dtype, (), False, self.root, number)
        return self._known[key]

    def pure(
        self,
        op: str,
        dtype: np.dtype,
        args: tuple[Value, ...],
        data: Any = None,
        varying: bool | None = None,
        since: Scope | None = None,
    ) -> Value:
        """An instruction without effects. It can't move out of the scope ``since``."""
        key = op, dtype, args, data, since
        found = self._known.get(key)
        if found is not None and not found.scope.closed:
            return found
        scope, some, known = since or self.root, False, op in _FOLDS
        for x in args:
            some, known = some or x.varying, known and x.op == "constant"
            if x.scope.depth > scope.depth:
                scope = x.scope
        if known:
            with np.errstate(all="ignore"):
                return self.constant(_FOLDS[op](*(x.data for x in args)), dtype)
        if varying is None and (varying := some):
            args = tuple([x if x.varying else self.spread(x) for x in args])
        if scope is not self.root and self.scope.floor.depth > scope.depth:
            scope = self.scope.floor
        self._known[key] = value = Value(self, op, dtype, args, bool(varying), scope, data)
        scope.items.append(value)
        if len(self._known) > _MOST_INSTRUCTIONS:
            raise UnsupportedError("the program is too long for the kernel")
        return value

    def binary(self, op: str, a: Value, b: Value) -> Value:
        """Two operands of one type. What changes nothing is left out."""
        if a.op == "constant" and op in ("add", "mul", "and", "or", "xor"):
            a, b = b, a
        if b.op == "constant" and a.op != "constant":
            number, whole = b.data, a.dtype.kind != "f"
            if (op in ("mul", "div") and number == 1) or (op == "and" and whole and not ~number):
                return a
            if whole and number == 0 and op in ("add", "sub", "or", "xor", "shl", "shr"):
                return a
            if (whole and number == 0 and op in ("mul", "and")) or (op == "or" and not ~number):
                return b
            if whole and op == "add" and a.op == "add" and a.args[1].op == "constant":
                return a.args[0] + (a.args[1] + b)  # so that equal indices are one value
        if op in ("add", "sub") and a.dtype.kind == "f":
            # A product that only this sum reads isn't rounded, as in XLA.
            if a.op == "mul" and a.varying >= b.varying:
                return a.args[0].apply("fmuladd", a.args[1], b if op == "add" else -b)
            if b.op == "mul" and b.varying >= a.varying:
                return (b.args[0] if op == "add" else -b.args[0]).apply("fmuladd", b.args[1], a)
        return self.pure(op, BOOL if op in _COMPARISONS else a.dtype, (a, b))

    def spread(self, value: Value) -> Value:
        """The value in every lane. A constant serves as either."""
        if value.varying or value.op == "constant":
            return value
        return self.pure("spread", value.dtype, (value,), varying=True)

    def across(self, op: str, value: Value) -> Value:
        """``"any"`` or ``"sum"`` over the lanes."""
        if op == "any" and not value.varying:
            return value
        return self.pure(op, value.dtype, (self.spread(value),), varying=False)

    def argument(self, size: int, dtype: np.dtype, constant: np.ndarray | None = None) -> Buffer:
        """Memory that the caller provides."""
        self.arguments.append(constant)
        return Buffer(size, dtype, False, self.root, len(self.arguments) - 1)

    def load(self, buffer: Buffer, offset: Any, since: Scope | None, lane: Any = None) -> Value:
        """An element, which must be inside the buffer; with ``lane``, that lane's alone.

        The buffer has been as it is now ``since`` that scope began. None says that it changes.
        """
        op, address, varying = self._access(buffer, offset, lane)
        if since is not None:
            return self.pure(f"load{op}", buffer.dtype, (address,), buffer, varying, since)
        return self.effect(f"load{op}", (address,), buffer, buffer.dtype, varying)

    def load_of_row(self, buffer: Buffer, first: Value, column: int, since: Scope) -> Value:
        """For each lane, one of the ``ROW`` numbers at its offset in a buffer that all share.

        Loading all those at once and shuffling them is several times as quick as a gather each.
        """
        rows = self.pure("load_rows", buffer.dtype, (first,), buffer, True, since)
        return self.pure("column", buffer.dtype, (rows,), column)

    def store(self, buffer: Buffer, offset: Any, value: Value, lane: Any = None) -> None:
        """Write an element. A buffer becomes varying when a varying value is written to it."""
        buffer.varying |= value.varying
        op, address, _ = self._access(buffer, offset, lane)
        self.effect(f"store{op}", (address, value), buffer)

    def effect(
        self, op: str, args: tuple[Value, ...], data: Any, dtype: Any = BOOL, varying: bool = False
    ) -> Value:
        """An instruction that stays where it is put."""
        self.scope.items.append(value := Value(self, op, dtype, args, varying, self.scope, data))
        return value

    def open(self, kind: str, control: Any = None) -> Scope:
        """A scope inside the present one. It takes its place there when it is closed."""
        scope = Scope(kind, self.scope, self.constant(control) if type(control) is int else control)
        if kind == "for":
            scope.counter = Value(self, "counter", scope.control.dtype, (), False, scope)
        return scope

    @contextlib.contextmanager
    def inside(self, scope: Scope) -> Iterator[Scope]:
        """Put what follows into a scope."""
        around, self.scope = self.scope, scope
        yield scope
        self.scope = around

    def _access(self, buffer: Buffer, offset: Any, lane: Any) -> tuple[str, Value, bool]:
        """The kind of access, its address, and whether it moves a vector.

        It is of a whole element, or of single numbers: one, or one for each lane.
        """
        offset = offset if isinstance(offset, Value) else self.constant(offset)
        if lane is None and not offset.varying:
            return "", offset, buffer.varying
        if buffer.varying:
            offset = offset * self.lanes + (self.lane if lane is None else lane)
        return "_numbers", offset, offset.varying
