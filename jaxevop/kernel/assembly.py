"""Write a kernel's instructions as the text of an LLVM module.

Its function is ``kernel(arguments, scratch, host)``: a table of pointers, the scratch memory, and
the function that makes a callback by its number and returns whether that failed.
"""

import itertools
import struct
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxevop.kernel.code import BOOL, ROW, Buffer, Scope, Value

# For each operation: its instruction for floats, for signed integers, and for unsigned ones.
_INSTRUCTIONS = {
    "add": ("fadd", "add", "add"),
    "sub": ("fsub", "sub", "sub"),
    "mul": ("fmul", "mul", "mul"),
    "div": ("fdiv", "sdiv", "udiv"),
    "rem": (None, "srem", "urem"),
    "and": (None, "and", "and"),
    "or": (None, "or", "or"),
    "xor": (None, "xor", "xor"),
    "shl": (None, "shl", "shl"),
    "shr": (None, "ashr", "lshr"),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
    "lt": ("fcmp olt", "icmp slt", "icmp ult"),
    "le": ("fcmp ole", "icmp sle", "icmp ule"),
    "neg": ("fneg", None, None),
}
_INTRINSICS = {
    "max": ("maximum", "smax", "umax"),
    "min": ("minimum", "smin", "umin"),
    "abs": ("fabs",) * 3,
    "clz": ("ctlz",) * 3,
    "population_count": ("ctpop",) * 3,
    **{op: (op,) * 3 for op in ("sqrt", "floor", "ceil", "round", "roundeven", "copysign")},
    **{op: (op,) * 3 for op in ("fma", "fmuladd")},
}
# LLVM orders a long block so as to need few registers, which runs independent chains one after
# another. In short blocks they stay interleaved, and compile sooner too.
_BLOCK = 64
_KINDS = {"f": 0, "i": 1, "u": 2, "b": 2}

# XLA takes subnormal numbers for 0, so the kernel sets the processor to do the same. For each
# architecture: the bits that do that, and how its control register is read and written.
_FLUSHING = {
    "x86_64": (
        0x8040,
        "%p = alloca i32\ncall void @llvm.x86.sse.stmxcsr(ptr %p)\n%n = load i32, ptr %p\n"
        "%mode = zext i32 %n to i64",
        "%p = alloca i32\n%n = trunc i64 %mode to i32\nstore i32 %n, ptr %p\n"
        "call void @llvm.x86.sse.ldmxcsr(ptr %p)",
    ),
    "aarch64": (
        1 << 24,
        "%mode = call i64 @llvm.aarch64.get.fpcr()",
        "call void @llvm.aarch64.set.fpcr(i64 %mode)",
    ),
}
ARCHITECTURES = tuple(_FLUSHING)

# The body aligns its stack, or half of the vectors that it spills would straddle two cache lines.
_MODULE = """
define internal i64 @get_mode() noinline nounwind {{
{get}
ret i64 %mode
}}
define internal void @set_mode(i64 %mode) noinline nounwind {{
{set}
ret void
}}
define void @kernel(ptr %arguments, ptr %scratch, ptr %host) nounwind {{
%usual = call i64 @get_mode()
%flushing = or i64 %usual, {bits}
call void @set_mode(i64 %flushing)
call void @body(ptr %arguments, ptr %scratch, ptr %host, i64 %usual, i64 %flushing)
call void @set_mode(i64 %usual)
ret void
}}
define internal void @body(ptr %arguments, ptr %scratch, ptr %host, i64 %usual, i64 %flushing)
noinline nounwind alignstack(64) "frame-pointer"="all"
"min-legal-vector-width"="512" "prefer-vector-width"="512" {{
{body}
br label %end
end:
ret void
}}
"""

# A C function for each lane. As a function of its own, it is compiled once for all its uses.
_EACH_LANE = """
define internal {vector} @each.{name}(<{lanes} x i1> %mask, {parameters}) noinline nounwind
"min-legal-vector-width"="512" {{
entry:
%needed = call i1 @llvm.vector.reduce.or(<{lanes} x i1> %mask)
br i1 %needed, label %lane, label %skip
skip:
ret {vector} zeroinitializer
lane:
%i = phi i32 [0, %entry], [%next, %lane]
%before = phi {vector} [zeroinitializer, %entry], [%after, %lane]
{operands}
%y = call {scalar} @{name}({arguments})
%after = insertelement {vector} %before, {scalar} %y, i32 %i
%next = add i32 %i, 1
%more = icmp ult i32 %next, {lanes}
br i1 %more, label %lane, label %done
done:
ret {vector} %after
}}
"""


class Assembly:
    """The module of some code whose memory has been laid out.

    Attributes:
        text: The module.
        callbacks: What the host must call, by number.
    """

    def __init__(self, root: Scope, lanes: int, architecture: str) -> None:
        self.callbacks: list[Callable[..., None]] = []
        self._lanes, self._numbers = lanes, itertools.count()
        self._entry: list[str] = []
        self._lines: list[str] = []
        self._helpers: dict[str, str] = {}
        self._names: dict[Any, str] = {}
        self._cuts: list[str] = []
        self._scope(root, "")
        bits, get, set_ = _FLUSHING[architecture]
        body = "\n".join(self._entry + self._lines)
        module = _MODULE.format(get=get, set=set_, bits=bits, body=body)
        # LLVM joins blocks again unless their addresses are taken.
        addresses = ", ".join(f"ptr blockaddress(@body, %{cut})" for cut in self._cuts)
        cuts = f"@cuts = constant [{len(self._cuts)} x ptr] [{addresses}]"
        self.text = "\n".join([module, cuts, *self._helpers.values()])

    def _scope(self, scope: Scope, label: str) -> None:
        own = {"load_rows": self._rows, "copy": self._copy, "callback": self._callback}
        length = 0
        for item in scope.items:
            length = 0 if isinstance(item, Scope) else length + item.varying
            if length > _BLOCK and item.op in ("add", "mul", "fmuladd"):  # these join no neighbour
                self._cuts.append(cut := f"b{next(self._numbers)}")
                self._lines += [f"br label %{cut}", f"{cut}:"]
                length = 0
            if isinstance(item, Scope):
                self._nested(item, f"b{next(self._numbers)}")
            elif item.op == "break":
                self._leave_if(self._operand(item.args[0], False), f"{label}.end")
            elif item.op in own:
                own[item.op](item)
            elif (name := self._instruction(item)) is not None:
                self._names[item] = name

    def _nested(self, scope: Scope, label: str) -> None:
        lines = self._lines
        if scope.kind == "if":
            lines += [f"br {self._typed(scope.control)}, label %{label}, label %{label}.end"]
        else:
            lines += [f"br label %{label}.start", f"{label}.start:", f"br label %{label}"]
        lines += [f"{label}:"]
        if scope.kind == "for":  # it makes at least one pass
            whole, counter = self._type(scope.control.dtype, False), f"%{label}.i"
            lines += [f"{counter} = phi {whole} [0, %{label}.start], [{counter}1, %{label}.next]"]
            self._names[scope.counter] = counter
        self._scope(scope, label)
        if scope.kind == "for":
            lines += [f"br label %{label}.next", f"{label}.next:"]
            lines += [f"{counter}1 = add nuw nsw {whole} {counter}, 1"]
            more = self._put(f"icmp slt {whole} {counter}1, {self._operand(scope.control, False)}")
            lines += [f"br i1 {more}, label %{label}, label %{label}.end"]
        else:
            lines += [f"br label %{label}" + (".end" if scope.kind == "if" else "")]
        lines += [f"{label}.end:"]

    def _instruction(self, value: Value) -> str | None:
        op, args, varying = value.op, value.args, value.varying
        if op in _INSTRUCTIONS:
            name, rest = _INSTRUCTIONS[op][_KINDS[args[0].dtype.kind]], args[1:]
            operands = [self._typed(args[0], varying), *(self._operand(x, varying) for x in rest)]
            return self._put(f"{name} {', '.join(operands)}")
        if op == "rounded":
            return self._names[args[0]]
        if op == "column":
            return self._names[args[0], value.data]
        if op.startswith(("load", "store")):
            return self._access(value)
        result = self._type(value.dtype, varying)
        operands = [self._typed(x, varying or op in ("any", "sum")) for x in args]
        if op in _INTRINSICS:
            name = _INTRINSICS[op][_KINDS[value.dtype.kind]]
            defined_at_zero = ["i1 false"] if op == "clz" else []
            return self._put(f"call {result} @llvm.{name}({', '.join(operands + defined_at_zero)})")
        match op:
            case "select":
                return self._put(f"select {', '.join(operands)}")
            case "view" | "cast":
                name = "bitcast" if op == "view" else _cast(args[0].dtype, value.dtype)
                return self._put(f"{name} {operands[0]} to {result}")
            case "spread":
                return self._spread(args[0])
            case "lane":
                return _vector(range(self._lanes)).partition("> ")[2]
            case "any":
                return self._put(f"call i1 @llvm.vector.reduce.or({operands[0]})")
            case "sum" if value.dtype.kind == "f":
                start = f"{result} -0.0"
                return self._put(
                    f"call reassoc {result} @llvm.vector.reduce.fadd({start}, {operands[0]})"
                )
            case "sum":
                return self._put(f"call {result} @llvm.vector.reduce.add({operands[0]})")
        operands = operands if varying else operands[1:]  # a single number needs no mask
        return self._put(f"call {result} @{self._c_function(value)}({', '.join(operands)})")

    def _access(self, value: Value) -> str | None:
        """Booleans are bytes in memory, as in NumPy."""
        buffer, (position, *written) = value.data, value.args
        numbers = value.op.endswith("numbers")
        varying = position.varying if numbers else buffer.varying
        dtype = np.dtype(np.uint8) if buffer.dtype == BOOL else buffer.dtype
        if buffer.slot is None and buffer.address is None:
            dtype, pointer = buffer.dtype, self._variable(buffer, position)
        else:
            pointer = self._element(buffer, position, self._type(dtype, varying and not numbers))
        kind, own = self._type(dtype, varying), self._type(buffer.dtype, varying)
        everywhere = f"<{self._lanes} x i1> splat (i1 true)"
        if written:
            (x,) = written
            spread = varying and not x.varying and x.op != "constant"
            name = self._spread(x) if spread else self._operand(x, varying)
            name = name if kind == own else self._put(f"zext {own} {name} to {kind}")
            if numbers and varying:
                self._lines.append(
                    f"call void @llvm.masked.scatter({kind} {name}, {pointer}, {everywhere})"
                )
            else:
                self._lines.append(f"store {kind} {name}, {pointer}, align {dtype.itemsize}")
            return None
        if numbers and varying:
            name = self._put(
                f"call {kind} @llvm.masked.gather({pointer}, {everywhere}, {kind} poison)"
            )
        else:
            name = self._put(f"load {kind}, {pointer}, align {dtype.itemsize}")
        return name if kind == own else self._put(f"icmp ne {kind} {name}, zeroinitializer")

    def _rows(self, value: Value) -> None:
        """Load each lane's row, and name the columns. LLVM drops those that aren't used."""

        def shuffled(vectors: list[str], size: int, places: range) -> list[str]:
            kind, pairs = f"<{size} x {scalar}>", zip(vectors[::2], vectors[1::2], strict=True)
            mask = _vector(places)
            return [self._put(f"shufflevector {kind} {a}, {kind} {b}, {mask}") for a, b in pairs]

        scalar, start, lanes = _scalar(value.dtype), self._start(value.data), self._lanes
        # Through memory, the offsets reach the scalar registers sooner than one by one.
        self._entry.append(f"{(spot := f'%v{next(self._numbers)}')} = alloca <{self._lanes} x i32>")
        self._lines.append(f"store volatile {self._typed(value.args[0], True)}, ptr {spot}")
        parts = []
        for lane in range(self._lanes):
            place = self._put(f"getelementptr i32, ptr {spot}, i32 {lane}")
            position = self._put(f"load volatile i32, ptr {place}")
            row = self._put(f"getelementptr {scalar}, ptr {start}, i32 {position}")
            parts.append(self._put(f"load <{ROW} x {scalar}>, ptr {row}, align 1"))
        while len(parts) > ROW:
            size = ROW * lanes // len(parts)
            parts = shuffled(parts, size, range(2 * size))
        for column in range(ROW):  # every other number, twice over
            half = shuffled(parts, lanes, range(column % 2, 2 * lanes, 2))
            (self._names[value, column],) = shuffled(half, lanes, range(column // 2, 2 * lanes, 2))

    def _element(self, buffer: Buffer, position: Value, kind: str) -> str:
        """A pointer, or one for each lane. The constant part comes last, where it costs nothing."""
        pointer = f"ptr {self._start(buffer)}"
        if position.varying:
            pointers = self._put(f"getelementptr {kind}, {pointer}, {self._typed(position, True)}")
            return f"<{self._lanes} x ptr> {pointers}"
        moving, fixed = position.split()
        if moving is not None:
            pointer = "ptr " + self._put(f"getelementptr {kind}, {pointer}, {self._typed(moving)}")
        return "ptr " + self._put(f"getelementptr {kind}, {pointer}, i64 {fixed}")

    def _start(self, buffer: Buffer) -> str:
        if buffer.slot is None:
            return self._put(f"getelementptr i8, ptr %scratch, i64 {buffer.address}")
        name = f"%a{buffer.slot}"
        if buffer not in self._names:
            self._names[buffer] = name
            self._entry.append(f"{name}.p = getelementptr ptr, ptr %arguments, i64 {buffer.slot}")
            self._entry.append(f"{name} = load ptr, ptr {name}.p")
        return name

    def _variable(self, buffer: Buffer, position: Value) -> str:
        """LLVM keeps it in a register. It starts as 0, since an undefined index isn't safe."""
        if (buffer, position) not in self._names:
            name, kind = f"%v{next(self._numbers)}", self._type(buffer.dtype, buffer.varying)
            self._entry += [f"{name} = alloca {kind}", f"store {kind} zeroinitializer, ptr {name}"]
            self._names[buffer, position] = f"ptr {name}"
        return self._names[buffer, position]

    def _copy(self, value: Value) -> None:
        target, source = value.data
        if target is not source:
            size = target.size * target.dtype.itemsize * (self._lanes if target.varying else 1)
            ends = ", ".join(f"ptr {self._start(x)}" for x in (target, source))
            self._lines.append(f"call void @llvm.memcpy({ends}, i64 {size}, i1 false)")

    def _callback(self, value: Value) -> None:
        self._lines.append("call void @set_mode(i64 %usual)")
        failed = self._put(f"call i32 %host(i32 {len(self.callbacks)})")
        self._lines.append("call void @set_mode(i64 %flushing)")
        self._leave_if(self._put(f"icmp ne i32 {failed}, 0"), "end")
        self.callbacks.append(value.data)

    def _c_function(self, value: Value) -> str:
        name = value.data + ("f" if value.dtype.itemsize == 4 else "")
        scalar, vector = (self._type(value.dtype, varying) for varying in (False, True))
        places = range(len(value.args) - 1)
        self._helpers[name] = f"declare {scalar} @{name}({', '.join(scalar for _ in places)})"
        if value.varying:
            self._helpers[f"each.{name}"] = _EACH_LANE.format(
                name=name,
                scalar=scalar,
                vector=vector,
                lanes=self._lanes,
                parameters=", ".join(f"{vector} %p{k}" for k in places),
                operands="\n".join(
                    f"%x{k} = extractelement {vector} %p{k}, i32 %i" for k in places
                ),
                arguments=", ".join(f"{scalar} %x{k}" for k in places),
            )
        return f"each.{name}" if value.varying else name

    def _leave_if(self, condition: str, label: str) -> None:
        stay = f"b{next(self._numbers)}"
        self._lines += [f"br i1 {condition}, label %{label}, label %{stay}", f"{stay}:"]

    def _spread(self, value: Value) -> str:
        kind = self._type(value.dtype, True)
        first = self._put(f"insertelement {kind} poison, {self._typed(value)}, i32 0")
        mask = f"<{self._lanes} x i32> zeroinitializer"
        return self._put(f"shufflevector {kind} {first}, {kind} poison, {mask}")

    def _put(self, text: str) -> str:
        name = f"%v{next(self._numbers)}"
        self._lines.append(f"{name} = {text}")
        return name

    def _type(self, dtype: np.dtype, varying: bool) -> str:
        return f"<{self._lanes} x {_scalar(dtype)}>" if varying else _scalar(dtype)

    def _typed(self, value: Value, varying: bool = False) -> str:
        return f"{self._type(value.dtype, varying)} {self._operand(value, varying)}"

    def _operand(self, value: Value, varying: bool) -> str:
        if value.op != "constant":
            return self._names[value]
        if value.dtype.kind == "f":  # LLVM writes both precisions as the bits of a double
            text = "0x" + struct.pack(">d", value.data).hex()
        else:
            text = str(int(value.data))
        return f"splat ({_scalar(value.dtype)} {text})" if varying else text


def _vector(numbers: Sequence[int]) -> str:
    return f"<{len(numbers)} x i32> <{', '.join(f'i32 {i}' for i in numbers)}>"


def _scalar(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "float" if dtype.itemsize == 4 else "double"
    return "i1" if dtype.kind == "b" else f"i{8 * dtype.itemsize}"


def _cast(old: np.dtype, new: np.dtype) -> str:
    sign = "s" if "i" in (new.kind if old.kind == "f" else old.kind) else "u"
    if old.kind == "f" and new.kind == "f":
        return "fpext" if new.itemsize > old.itemsize else "fptrunc"
    if "f" in (old.kind, new.kind):
        return f"fpto{sign}i" if old.kind == "f" else f"{sign}itofp"
    if old.kind == "b" or new.itemsize > old.itemsize:
        return "sext" if sign == "s" else "zext"
    return "trunc" if new.itemsize < old.itemsize else "bitcast"
