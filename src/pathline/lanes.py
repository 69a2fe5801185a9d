"""Sixteen float32 numbers that a kernel works on at once, in the processor's vector registers.

The compiler vectorises only long loops, and a row of a spot or a filter's taps are short. Lanes take
+, -, *, /, < and > with each other and with numbers; a comparison gives ones and zeros. LLVM splits them to
suit any processor. Each function's body is what it means in NumPy, and runs if the compiler is off.

A few steps call LLVM's intrinsics, whose names and arguments may change. Each has a plain twin that works
lane by lane, and is used if LLVM does not know the intrinsic as it is called here.
"""

import ctypes
import math
import operator
from collections.abc import Callable
from functools import cache, partial, reduce
from itertools import product
from typing import Any, TypeVar

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from pathline import buffers
from pathline.compiled import IS_PLAIN

F = TypeVar("F", bound=Callable[..., Any])
Lanes = np.ndarray
At = Any  # an index, or a tuple of them. None may be negative.

COUNT = 16
_BYTES = 4 * COUNT
_INT = ir.IntType(32)
_FLOAT = ir.FloatType()
_INTS = ir.VectorType(_INT, COUNT)
_FLOATS = ir.VectorType(_FLOAT, COUNT)
_ZEROS = _FLOATS(None)
_ONES = _FLOATS([1.0] * COUNT)
_NUMBERS = _FLOATS([*map(float, range(COUNT))])
_FUSED = ("contract", "nsz")
_MASK = ir.VectorType(ir.IntType(1), COUNT)
_ADDRESS = _FLOATS.as_pointer()
# For each step: the intrinsic's name, its result and its arguments.
_INTRINSICS = {
    "absolute": (f"llvm.fabs.v{COUNT}f32", _FLOATS, [_FLOATS]),
    "sqrt": (f"llvm.sqrt.v{COUNT}f32", _FLOATS, [_FLOATS]),
    "total": (f"llvm.vector.reduce.fadd.v{COUNT}f32", _FLOAT, [_FLOAT, _FLOATS]),
    "load": (f"llvm.masked.load.v{COUNT}f32.p0", _FLOATS, [_ADDRESS, _INT, _MASK, _FLOATS]),
    "store": (f"llvm.masked.store.v{COUNT}f32.p0", ir.VoidType(), [_FLOATS, _ADDRESS, _INT, _MASK]),
}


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
    """Return a float32 array that begins on a cache line, where lanes are read twice as fast."""
    size = math.prod(shape)
    room = buffers.floats(size + COUNT)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(room.data)) % _BYTES // 4
    return room[start : start + size].reshape(shape)


def padded(length: int) -> int:
    """Round a length up to whole lanes."""
    return -(-length // COUNT) * COUNT


def _spread(builder: Any, value: Any, kind: Any) -> Any:
    first = builder.insert_element(kind(None), value, _INT(0))
    return builder.shuffle_vector(first, first, _INTS(None))


def _call(builder: Any, step: str, *values: Any, **options: Any) -> Any:
    name, result, arguments = _INTRINSICS[step]
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(result, arguments), name)
    return builder.call(function, values, **options)


@cache
def _has_intrinsic(step: str) -> bool:
    """Say whether LLVM accepts a call of the step's intrinsic. It gives attributes to those that it knows."""
    name, _, arguments = _INTRINSICS[step]
    caller = ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), []), "probe")
    builder = ir.IRBuilder(caller.append_basic_block())
    _call(builder, step, *(kind(4 if kind == _INT else None) for kind in arguments))
    builder.ret_void()
    try:
        module = binding.parse_assembly(str(caller.module))
        module.verify()
        return not IS_PLAIN and any(module.get_function(name).attributes)
    except (RuntimeError, NameError):
        return False


def _each(builder: Any, values: Any) -> list[Any]:
    return [builder.extract_element(values, _INT(lane)) for lane in range(COUNT)]


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    return _spread(builder, context.cast(builder, value, kind, types.float32), _FLOATS)


def _compiled_as(emit: Callable[..., Any], result: Any = _LANES, count: int = 1) -> Callable[[F], F]:
    """Have kernels use what `emit` builds for a function of so many lanes. One of two may be a number."""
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
    """Put the value in every lane."""
    return np.full(COUNT, value, np.float32).view(_Values)


@_compiled_as(lambda _: _NUMBERS, count=0)
def numbers() -> Lanes:
    """Number the lanes 0, 1, 2 and so on."""
    return np.arange(COUNT, dtype=np.float32)


@_compiled_as(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b), count=2)
def maximum(a: Lanes, b: Lanes | float) -> Lanes:
    """Take the greater in each lane, or `b` where either is NaN."""
    return np.where(a > b, a, b)


@_compiled_as(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b), count=2)
def minimum(a: Lanes, b: Lanes | float) -> Lanes:
    """Take the lesser in each lane, or `b` where either is NaN."""
    return np.where(a < b, a, b)


def _emit_absolute(builder: Any, values: Any) -> Any:
    if _has_intrinsic("absolute"):
        return _call(builder, "absolute", values)
    return builder.select(builder.fcmp_ordered("<", values, _ZEROS), builder.fsub(_ZEROS, values), values)


@_compiled_as(_emit_absolute)
def absolute(values: Lanes) -> Lanes:
    """Drop each lane's sign."""
    return np.abs(values)


def _emit_sqrt(builder: Any, values: Any) -> Any:
    if _has_intrinsic("sqrt"):
        return _call(builder, "sqrt", values)
    root = cgutils.get_or_insert_function(builder.module, ir.FunctionType(_FLOAT, [_FLOAT]), "sqrtf")
    for lane, value in enumerate(_each(builder, values)):
        values = builder.insert_element(values, builder.call(root, [value]), _INT(lane))
    return values


@_compiled_as(_emit_sqrt)
def sqrt(values: Lanes) -> Lanes:
    """Take each lane's square root."""
    return np.sqrt(values)


def _emit_total(builder: Any, values: Any) -> Any:
    if _has_intrinsic("total"):
        return _call(builder, "total", _FLOAT(-0.0), values, fastmath=("reassoc",))
    return reduce(builder.fadd, _each(builder, values))


@_compiled_as(_emit_total, types.float32)
def total(values: Lanes) -> float:
    """Add up the lanes."""
    return float(values.sum())


def _emit_bits(builder: Any, flags: Any) -> Any:
    packed = builder.bitcast(builder.fcmp_unordered("!=", flags, _ZEROS), ir.IntType(COUNT))
    return builder.zext(packed, ir.IntType(64))


@_compiled_as(_emit_bits, types.int64)
def bits(flags: Lanes) -> int:
    """Return a number whose bit k is set if lane k is not 0."""
    return sum(1 << int(lane) for lane in np.flatnonzero(flags))


def first_bit(marks: int) -> int:
    """Return the lowest lane that is marked. There must be one."""
    return (marks & -marks).bit_length() - 1


type_callable(first_bit)(lambda _: lambda marks: types.int64 if isinstance(marks, types.Integer) else None)
lower_builtin(first_bit, types.int64)(lambda _, builder, __, values: builder.cttz(*values, cgutils.true_bit))


def _row_from(array: np.ndarray, at: At) -> np.ndarray:
    *outer, first = at if isinstance(at, tuple) else (at,)
    return array[(*outer, slice(first, first + COUNT))]


def load(array: np.ndarray, at: At) -> Lanes:
    """Read from this place on, along the last axis of a float32 array, which must hold all the lanes."""
    return _row_from(array, at).reshape(COUNT).copy()


def store(array: np.ndarray, at: At, values: Lanes) -> None:
    """Write the values where `load` would read them."""
    _row_from(array, at)[:] = values


def load_within(array: np.ndarray, at: At) -> Lanes:
    """Read like `load`, with zeros for what is past the end of the row."""
    row = _row_from(array, at)
    return np.pad(row, (0, COUNT - len(row)))


def store_within(array: np.ndarray, at: At, values: Lanes) -> None:
    """Write like `store`, without what is past the end of the row."""
    row = _row_from(array, at)
    row[:] = values[: len(row)]


def _pointer(context: Any, builder: Any, kinds: Any, arguments: Any, checked: bool) -> tuple[Any, Any]:
    """Return the address of an array's element, and how many are left in its row."""
    (kind, at_kind, *_), (array, at, *_) = kinds, arguments
    array, several = context.make_array(kind)(context, builder, array), isinstance(at_kind, types.BaseTuple)
    given = zip(cgutils.unpack_tuple(builder, at), at_kind, strict=True) if several else [(at, at_kind)]
    indices = [context.cast(builder, index, its_kind, types.intp) for index, its_kind in given]
    first = cgutils.get_item_pointer(context, builder, kind, array, indices, boundscheck=checked)
    left = builder.sub(cgutils.unpack_tuple(builder, array.shape)[-1], indices[-1])
    return builder.bitcast(first, _ADDRESS), left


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
        if stored:
            _call(builder, "store", *stored, pointer, _INT(4), mask)
        else:
            builder.store(_call(builder, "load", pointer, _INT(4), mask, _ZEROS), result)

    def lane_by_lane() -> None:
        builder.store(stored[0] if stored else _ZEROS, result)
        ends = (pointer, result) if stored else (result, pointer)
        target, source = (builder.bitcast(end, _FLOAT.as_pointer()) for end in ends)
        cgutils.memcpy(builder, target, source, left)

    if within:  # not every processor is quick with a mask
        partly = masked if _has_intrinsic("store" if stored else "load") else lane_by_lane
        with builder.if_else(builder.icmp_signed(">=", left, left.type(COUNT)), likely=True) as branches:
            for branch, build in zip(branches, (whole, partly), strict=True):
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
