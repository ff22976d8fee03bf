"""Write a kernel in LLVM's language, with Python's operators for arithmetic and `with` for loops.

Every kernel has one signature. It gets a table of its arguments and a range of items, `first` to `stop`, and returns
a flag. So one checked way of calling serves them all, and any of them can be chained; see `calls.py`.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, TypeAlias


class Type(NamedTuple):
    """A scalar or, with `lanes`, a vector."""

    element: str
    lanes: int = 0

    def __str__(self) -> str:
        return f"<{self.lanes} x {self.element}>" if self.lanes else self.element

    @property
    def is_real(self) -> bool:
        return self.element in ("double", "float")

    @property
    def suffix(self) -> str:
        """As in the names of LLVM's intrinsic functions."""
        element = {"double": "f64", "float": "f32"}.get(self.element, self.element)
        return f"v{self.lanes}{element}" if self.lanes else element

    def of(self, element: str) -> Type:
        return Type(element, self.lanes)


INTEGER = Type("i64")
POINTER = Type("ptr")
FLAG = Type("i1")
Operand: TypeAlias = "Value | float"


class Value:
    """A register. An operator on it writes one instruction."""

    def __init__(self, code: Code, kind: Type, name: str) -> None:
        self.code = code
        self.type = kind
        self.name = name

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def like(self, other: Operand) -> Value:
        return other if isinstance(other, Value) else self.code.constant(self.type, other)

    def _with(self, other: Operand, real: str, whole: str) -> Value:
        instruction = real if self.type.is_real else whole
        return self.code.emit(self.type, f"{instruction} {self}, {self.like(other).name}")

    # "contract" lets a product and a sum become one instruction. Nothing else departs from IEEE arithmetic.
    def __add__(self, other: Operand) -> Value:
        return self._with(other, "fadd contract", "add")

    def __sub__(self, other: Operand) -> Value:
        return self._with(other, "fsub contract", "sub")

    def __mul__(self, other: Operand) -> Value:
        return self._with(other, "fmul contract", "mul")

    def __truediv__(self, other: Operand) -> Value:
        return self._with(other, "fdiv", "sdiv")

    def __and__(self, other: Operand) -> Value:
        return self._with(other, "", "and")

    def __or__(self, other: Operand) -> Value:
        return self._with(other, "", "or")

    def __xor__(self, other: Operand) -> Value:
        return self._with(other, "", "xor")

    def __lshift__(self, other: Operand) -> Value:
        return self._with(other, "", "shl")

    def __rshift__(self, other: Operand) -> Value:
        return self._with(other, "", "lshr")

    def __invert__(self) -> Value:
        return self ^ -1

    def __rsub__(self, other: float) -> Value:
        return self.like(other) - self

    def __rtruediv__(self, other: float) -> Value:
        return self.like(other) / self

    __radd__ = __add__
    __rmul__ = __mul__

    def _compared(self, other: Operand, real: str, whole: str) -> Value:
        instruction = f"fcmp {real}" if self.type.is_real else f"icmp {whole}"
        return self.code.emit(self.type.of("i1"), f"{instruction} {self}, {self.like(other).name}")

    def __lt__(self, other: Operand) -> Value:
        return self._compared(other, "olt", "slt")

    def __le__(self, other: Operand) -> Value:
        return self._compared(other, "ole", "sle")

    def __gt__(self, other: Operand) -> Value:
        return self._compared(other, "ogt", "sgt")

    def __ge__(self, other: Operand) -> Value:
        return self._compared(other, "oge", "sge")

    def equals(self, other: Operand) -> Value:
        return self._compared(other, "oeq", "eq")

    def differs(self, other: Operand) -> Value:
        """As in NumPy, NaN differs from everything."""
        return self._compared(other, "une", "ne")

    def __abs__(self) -> Value:
        return self.code.intrinsic("fabs", self)

    def cast(self, instruction: str, element: str) -> Value:
        kind = self.type.of(element)
        return self.code.emit(kind, f"{instruction} {self} to {kind}")

    def spread(self, lanes: int) -> Value:
        """A vector with this scalar in each lane."""
        kind = Type(self.type.element, lanes)
        first = self.code.emit(kind, f"insertelement {kind} poison, {self}, i32 0")
        return first.shuffled(first, [0] * lanes)

    def shuffled(self, other: Value, lanes: Sequence[int]) -> Value:
        """Lanes of this vector followed by the other."""
        chosen = ", ".join(f"i32 {lane}" for lane in lanes)
        kind = Type(self.type.element, len(lanes))
        return self.code.emit(kind, f"shufflevector {self}, {other}, {kind.of('i32')} <{chosen}>")

    def lanes(self) -> list[Value]:
        scalar = Type(self.type.element)
        return [self.code.emit(scalar, f"extractelement {self}, i32 {k}") for k in range(self.type.lanes)]

    def any(self) -> Value:
        return self.code.call(FLAG, f"llvm.vector.reduce.or.{self.type.suffix}", self)


class Memory:
    """An address with the type of its elements."""

    def __init__(self, address: Value, element: str) -> None:
        self._code = address.code
        self.address = address
        self.element = element

    def __add__(self, offset: Value | int) -> Memory:
        text = f"getelementptr {self.element}, {self.address}, {self._code.integer(offset)}"
        return Memory(self._code.emit(POINTER, text), self.element)

    def __getitem__(self, index: Value | int) -> Value:
        return self.load(index, 0)

    def __setitem__(self, index: Value | int, value: Value) -> None:
        self.store(index, value)

    def load(self, index: Value | int, lanes: int, mask: Value | None = None) -> Value:
        """Lanes outside the mask are zero, and their memory is not touched."""
        code = self._code
        kind = Type(self.element, lanes)
        address = (self + index).address
        if mask is None:
            return code.emit(kind, f"load {kind}, {address}, align 4")
        alignment = code.constant(Type("i32"), 4)
        return code.call(kind, f"llvm.masked.load.{kind.suffix}.p0", address, alignment, mask, code.constant(kind, 0))

    def store(self, index: Value | int, value: Value, mask: Value | None = None) -> None:
        code = self._code
        address = (self + index).address
        if mask is None:
            code.write(f"store {value}, {address}, align 4")
        else:
            alignment = code.constant(Type("i32"), 4)
            code.call(None, f"llvm.masked.store.{value.type.suffix}.p0", value, address, alignment, mask)


class Variable:
    """A value that changes in a loop or a branch. LLVM turns it into a register."""

    def __init__(self, start: Value) -> None:
        self._code = start.code
        self._type = start.type
        self._address = start.code.reserve(str(start.type))
        self.set(start)

    def get(self) -> Value:
        return self._code.emit(self._type, f"load {self._type}, {self._address}")

    def set(self, value: Value) -> None:
        self._code.write(f"store {value}, {self._address}")

    def add(self, value: Value) -> None:
        self.set(self.get() + value)


class Parameter(NamedTuple):
    """An array that a kernel takes. It has one axis or, with `rows`, two."""

    slot: int  # of its address in the table of arguments; the distance between its rows follows
    element: str
    written: bool
    rows: int | None


class Code:
    """One kernel while it is being written, for vectors of `width` doubles."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.first = Value(self, INTEGER, "%first")
        self.stop = Value(self, INTEGER, "%stop")
        self.parameters: dict[str, Parameter] = {}
        self._arguments = Memory(Value(self, POINTER, "%arguments"), "i64")
        self._declarations: set[str] = set()
        self._reserved: list[str] = []
        self._lines: list[str] = []
        self._count = 0
        self._flag = Variable(self.constant(FLAG, 0))

    def text(self) -> str:
        result = self._flag.get().cast("zext", "i64")
        return "\n".join(
            [
                "define i64 @kernel(ptr %arguments, i64 %first, i64 %stop) #0 {",
                *self._reserved,
                *self._lines,
                f"ret {result}",
                "}",
                *sorted(self._declarations),
                f'attributes #0 = {{ nounwind "min-legal-vector-width"="{64 * self.width}" }}',
            ]
        )

    # Instructions.

    def _fresh(self, prefix: str) -> str:
        self._count += 1
        return f"{prefix}{self._count}"

    def write(self, line: str) -> None:
        self._lines.append(line)

    def emit(self, kind: Type, instruction: str) -> Value:
        value = Value(self, kind, self._fresh("%v"))
        self.write(f"{value.name} = {instruction}")
        return value

    def call(self, kind: Type | None, function: str, *operands: Value) -> Value:
        """Without a `kind`, the result means nothing."""
        self._declarations.add(f"declare {kind or 'void'} @{function}({', '.join(str(a.type) for a in operands)})")
        instruction = f"call {kind or 'void'} @{function}({', '.join(map(str, operands))})"
        if kind is not None:
            return self.emit(kind, instruction)
        self.write(instruction)
        return operands[0]

    def intrinsic(self, name: str, *operands: Value) -> Value:
        kind = operands[0].type
        return self.call(kind, f"llvm.{name}.{kind.suffix}", *operands)

    def select(self, test: Value, taken: Value, other: Operand) -> Value:
        return self.emit(taken.type, f"select {test}, {taken}, {taken.like(other)}")

    def raise_flag(self, test: Value) -> None:
        """Have the kernel return true if the test ever holds."""
        self._flag.set(self._flag.get() | test)

    # Constants and vectors.

    def constant(self, kind: Type, number: float) -> Value:
        if kind.is_real:
            rounded = struct.unpack("f", struct.pack("f", number))[0] if kind.element == "float" else number
            word = "0x" + struct.pack(">d", rounded).hex()
        else:
            word = str(int(number))
        return Value(self, kind, f"splat ({kind.element} {word})" if kind.lanes else word)

    def integer(self, number: Value | int) -> Value:
        return number if isinstance(number, Value) else self.constant(INTEGER, number)

    def vector(self, scalars: Sequence[Value]) -> Value:
        kind = Type(scalars[0].type.element, len(scalars))
        vector = Value(self, kind, "poison")
        for lane, scalar in enumerate(scalars):
            vector = self.emit(kind, f"insertelement {vector}, {scalar}, i32 {lane}")
        return vector

    def leading_lanes(self, count: Value | int, lanes: int) -> Value:
        """The mask of the first `count` lanes. The count may be negative, or more than there are."""
        numbers = Value(self, Type("i32", lanes), f"<{', '.join(f'i32 {k}' for k in range(lanes))}>")
        few = self.intrinsic("smin", self.integer(count), self.integer(lanes))
        return numbers < few.cast("trunc", "i32").spread(lanes)

    def totals(self, vectors: Sequence[Value]) -> Value:
        """Lane k is the sum of the k-th vector. There are a power of two of them, and no more than they have lanes."""
        run = vectors[0].type.lanes  # the lanes that still belong to one sum
        while run > 1:
            pairs = list(zip(vectors[::2], vectors[1::2], strict=False)) or [(vectors[0], vectors[0])]
            length = vectors[0].type.lanes * min(len(vectors), 2)
            low = [start + k for start in range(0, length, run) for k in range(run // 2)]
            high = [lane + run // 2 for lane in low]
            vectors = [a.shuffled(b, low) + a.shuffled(b, high) for a, b in pairs]
            run //= 2
        return vectors[0]

    # Memory.

    def reserve(self, kind: str) -> Value:
        address = Value(self, POINTER, self._fresh("%a"))
        self._reserved.append(f"{address.name} = alloca {kind}, align 64")
        return address

    def scratch(self, length: int) -> Memory:
        """Doubles on the stack."""
        return Memory(self.reserve(f"[{length} x double]"), "double")

    def array(self, name: str, element: str = "double", written: bool = False, rows: int | None = None) -> Memory:
        """Declare a parameter."""
        self.parameters[name] = Parameter(2 * len(self.parameters), element, written, rows)
        return Memory(self._arguments[self.parameters[name].slot].cast("inttoptr", "ptr"), element)

    def rows(self, name: str, count: int, written: bool = False) -> list[Memory]:
        """Declare a parameter of doubles with two axes."""
        start = self.array(name, "double", written, count)
        distance = self.row_distance(name)
        return [start + distance * row for row in range(count)]

    def row_distance(self, name: str) -> Value:
        return self._arguments[self.parameters[name].slot + 1]

    # Control.

    @contextmanager
    def when(self, test: Value) -> Iterator[None]:
        body = self._fresh("then")
        end = self._fresh("end")
        self.write(f"br {test}, label %{body}, label %{end}")
        self.write(f"{body}:")
        yield
        self.write(f"br label %{end}")
        self.write(f"{end}:")

    @contextmanager
    def loop(
        self, start: Value | int, stop: Value | int, step: int = 1, going: Variable | None = None
    ) -> Iterator[Value]:
        """Like `range`. It also ends when the flag `going` is down."""
        counter = Variable(self.integer(start))
        head = self._fresh("loop")
        self.write(f"br label %{head}")
        self.write(f"{head}:")
        index = counter.get()
        unfinished = index < self.integer(stop)
        with self.when(unfinished if going is None else unfinished & going.get()):
            yield index
            counter.set(index + step)
            self.write(f"br label %{head}")
            self.write(f"{self._fresh('unreached')}:")
