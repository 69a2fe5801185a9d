"""Sixteen float32 numbers that a kernel works on at once, in the processor's vector registers.

The compiler vectorises only long loops, and a row of a spot or a filter's taps are short. Lanes take
+, -, *, /, < and > with each other and with numbers; a comparison gives ones and zeros. LLVM splits them to
suit any processor. Each function's body is what it means in NumPy, and runs if the compiler is off.
"""

import ctypes
import math
import operator
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from pathline import buffers

F = TypeVar("F", bound=Callable[..., Any])
Lanes = np.ndarray
At = Any  # an index, or a tuple of them. None may be negative.

COUNT = 16
_BYTES = 4 * COUNT
_INT = ir.IntType(32)
_FLOATS, _INTS = (ir.VectorType(kind, COUNT) for kind in (ir.FloatType(), _INT))
_ZEROS, _ONES, _NUMBERS = (_FLOATS(values) for values in (None, [1.0] * COUNT, [*map(float, range(COUNT))]))
_FUSED = ("contract", "nsz")


class _LanesType(types.Type):
    pass


_LANES = _LanesType("Lanes")


@register_model(_LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


class _Values(np.ndarray):
    """With the compiler off, too, `a += b` must leave other names for `a` as they were."""

    __iadd__, __isub__ = np.ndarray.__add__, np.ndarray.__sub__  # type: ignore[assignment]
    __imul__, __itruediv__ = np.ndarray.__mul__, np.ndarray.__truediv__  # type: ignore[assignment]


def empty(*shape: int) -> np.ndarray:
    """A float32 array that begins on a cache line, where lanes are read twice as fast."""
    size = math.prod(shape)
    room = buffers.floats(size + COUNT)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(room.data)) % _BYTES // 4
    return room[start : start + size].reshape(shape)


def padded(length: int) -> int:
    """The length, rounded up to whole lanes."""
    return -(-length // COUNT) * COUNT


def _spread(builder: Any, value: Any, kind: Any) -> Any:
    first = builder.insert_element(kind(None), value, _INT(0))
    return builder.shuffle_vector(first, first, _INTS(None))


def _call(builder: Any, name: str, result: Any, *values: Any, **options: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values, **options)


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    return _spread(builder, context.cast(builder, value, kind, types.float32), _FLOATS)


def _compiled_as(emit: Callable[..., Any], result: Any = _LANES, count: int = 1) -> Callable[[F], F]:
    """In kernels, a function of so many lanes is what `emit` builds. One of two may be a number."""
    kinds = (_LanesType, types.Number)

    def one(a: Any) -> Any:
        return result if isinstance(a, kinds) else None

    def two(a: Any, b: Any) -> Any:
        return result if _LANES in (a, b) and one(a) and one(b) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *map(partial(_as_lanes, context, builder), values, signature.args))

    def register(function: F) -> F:
        type_callable(function)(lambda _: (lambda: result, one, two)[count])
        for arguments in product(kinds, repeat=count):
            if count < 2 or _LanesType in arguments:
                lower_builtin(function, *arguments)(lower)
        return function

    return register


def _arithmetic(name: str, builder: Any, a: Any, b: Any) -> Any:
    return getattr(builder, name)(a, b, flags=_FUSED)


def _comparison(sign: str, builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(sign, a, b), _ONES, _ZEROS)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in ("", "i"):
        _compiled_as(partial(_arithmetic, _instruction), count=2)(getattr(operator, _prefix + _name))
for _sign, _operator in {"<": operator.lt, ">": operator.gt}.items():
    _compiled_as(partial(_comparison, _sign), count=2)(_operator)


@_compiled_as(lambda _, values: values)
def full(value: float) -> Lanes:
    """The value in every lane."""
    return np.full(COUNT, value, np.float32).view(_Values)


@_compiled_as(lambda _: _NUMBERS, count=0)
def numbers() -> Lanes:
    """0, 1, 2 and so on."""
    return np.arange(COUNT, dtype=np.float32)


@_compiled_as(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b), count=2)
def maximum(a: Lanes, b: Lanes | float) -> Lanes:
    """Lane by lane; `b` where either is NaN."""
    return np.where(a > b, a, b)


@_compiled_as(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b), count=2)
def minimum(a: Lanes, b: Lanes | float) -> Lanes:
    """Lane by lane; `b` where either is NaN."""
    return np.where(a < b, a, b)


@_compiled_as(lambda builder, values: _call(builder, f"llvm.fabs.v{COUNT}f32", _FLOATS, values))
def absolute(values: Lanes) -> Lanes:
    """Lane by lane."""
    return np.abs(values)


@_compiled_as(lambda builder, values: _call(builder, f"llvm.sqrt.v{COUNT}f32", _FLOATS, values))
def sqrt(values: Lanes) -> Lanes:
    """Lane by lane."""
    return np.sqrt(values)


def _emit_total(builder: Any, values: Any) -> Any:
    name, zero = f"llvm.vector.reduce.fadd.v{COUNT}f32", ir.FloatType()(-0.0)
    return _call(builder, name, zero.type, zero, values, fastmath=("reassoc",))


@_compiled_as(_emit_total, types.float32)
def total(values: Lanes) -> float:
    """The sum of the lanes."""
    return float(values.sum())


def _emit_bits(builder: Any, flags: Any) -> Any:
    packed = builder.bitcast(builder.fcmp_unordered("!=", flags, _ZEROS), ir.IntType(COUNT))
    return builder.zext(packed, ir.IntType(64))


@_compiled_as(_emit_bits, types.int64)
def bits(flags: Lanes) -> int:
    """A number whose bit k is set if lane k is not 0."""
    return sum(1 << int(lane) for lane in np.flatnonzero(flags))


def first_bit(marks: int) -> int:
    """The lowest of those lanes. There must be one."""
    return (marks & -marks).bit_length() - 1


type_callable(first_bit)(lambda _: lambda marks: types.int64 if isinstance(marks, types.Integer) else None)
lower_builtin(first_bit, types.int64)(lambda _, builder, __, values: builder.cttz(*values, cgutils.true_bit))


def _row_from(array: np.ndarray, at: At) -> np.ndarray:
    *outer, first = at if isinstance(at, tuple) else (at,)
    return array[(*outer, slice(first, first + COUNT))]


def load(array: np.ndarray, at: At) -> Lanes:
    """The values from this place on, along the last axis of a float32 array, which must hold them all."""
    return _row_from(array, at).reshape(COUNT).copy()


def store(array: np.ndarray, at: At, values: Lanes) -> None:
    """The reverse of `load`."""
    _row_from(array, at)[:] = values


def load_within(array: np.ndarray, at: At) -> Lanes:
    """`load`, with zeros for what is past the end of the row."""
    row = _row_from(array, at)
    return np.pad(row, (0, COUNT - len(row)))


def store_within(array: np.ndarray, at: At, values: Lanes) -> None:
    """`store`, without what is past the end of the row."""
    row = _row_from(array, at)
    row[:] = values[: len(row)]


def _pointer(context: Any, builder: Any, kinds: Any, arguments: Any, checked: bool) -> tuple[Any, Any]:
    """The address of an array's element, and how many are left in its row."""
    (kind, at_kind, *_), (array, at, *_) = kinds, arguments
    array, several = context.make_array(kind)(context, builder, array), isinstance(at_kind, types.BaseTuple)
    given = zip(cgutils.unpack_tuple(builder, at), at_kind, strict=True) if several else [(at, at_kind)]
    indices = [context.cast(builder, index, its_kind, types.intp) for index, its_kind in given]
    first = cgutils.get_item_pointer(context, builder, kind, array, indices, boundscheck=checked)
    left = builder.sub(cgutils.unpack_tuple(builder, array.shape)[-1], indices[-1])
    return builder.bitcast(first, _FLOATS.as_pointer()), left


def _access(within: bool, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Build a load, or with a third argument a store. They obey Numba's switch for bounds checks."""
    pointer, left = _pointer(context, builder, signature.args, arguments, context.enable_boundscheck)
    stored, result = arguments[2:], cgutils.alloca_once(builder, _FLOATS)

    def whole() -> None:
        if stored:
            builder.store(*stored, pointer, align=4)
        else:
            builder.store(builder.load(pointer, align=4), result)

    def masked() -> None:
        mask = builder.fcmp_ordered("<", _NUMBERS, _as_lanes(context, builder, left, types.intp))
        name, place = f"llvm.masked.{'store' if stored else 'load'}.v{COUNT}f32.p0", (pointer, _INT(4), mask)
        if stored:
            _call(builder, name, ir.VoidType(), *stored, *place)
        else:
            builder.store(_call(builder, name, _FLOATS, *place, _ZEROS), result)

    if within:  # not every processor is quick with a mask
        with builder.if_else(builder.icmp_signed(">=", left, left.type(COUNT)), likely=True) as branches:
            for branch, build in zip(branches, (whole, masked), strict=True):
                with branch:
                    build()
    else:
        if context.enable_boundscheck:
            cgutils.do_boundscheck(context, builder, left.type(COUNT - 1), left)
        whole()
    return context.get_dummy_value() if stored else builder.load(result)


def _loaded(array: Any, at: Any) -> Any:
    fits = isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"
    return _LANES if fits and array.ndim == getattr(at, "count", 1) else None


def _stored(array: Any, at: Any, values: Any) -> Any:
    return types.none if _loaded(array, at) and array.mutable and values == _LANES else None


for _within, _load, _store in ((False, load, store), (True, load_within, store_within)):
    type_callable(_load)(lambda _: _loaded)
    type_callable(_store)(lambda _: _stored)
    lower_builtin(_load, types.Array, types.Any)(partial(_access, _within))
    lower_builtin(_store, types.Array, types.Any, _LanesType)(partial(_access, _within))
