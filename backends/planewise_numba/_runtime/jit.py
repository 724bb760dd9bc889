"""Numba as this package uses it: no GIL, no allocation, no fast-math."""

import pickle
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils, serialize
from numba.core.caching import NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompileResult, Flags, compile_extra
from numba.core.registry import cpu_target
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from planewise_numba._runtime import cache as disk

__all__ = ["call", "helper", "kernel", "trailing_zeros"]

# Callers own every array, so there are no reference counts to keep (`_nrt`).
OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls, on first use, and keep it on disk."""
    dispatcher = numba.njit(**OPTIONS)(function)
    dispatcher._cache = _Cache(f"{function.__module__}.{function.__qualname__}")
    return dispatcher


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function that only kernels call. It is compiled, and cached, as part of each.

    `numba.njit` would optimise and assemble a helper once for itself and again for each
    level of callers above it, which doubles the wait for a first search.
    """

    @cache
    def lowered(kinds: tuple[Any, ...]) -> CompileResult:
        flags = Flags()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.nrt, flags.error_model = False, "numpy"
        contexts = cpu_target.typing_context, cpu_target.target_context
        library = _LinkOnly(cpu_target.target_context.codegen(), function.__name__)
        return compile_extra(*contexts, function, kinds, None, flags, {}, library)

    def typer(typing: Any, *arguments: Any) -> Any:
        result = lowered(tuple(map(types.unliteral, arguments)))

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            context.add_linking_libs([result.library])
            unpacked = cgutils.unpack_tuple(builder, values[0])
            return context.call_internal(builder, result.fndesc, result.signature, unpacked)

        packed = types.StarArgTuple.from_types(result.signature.args)
        return result.signature.return_type(packed), generate

    typer.__name__ = function.__name__
    return intrinsic(typer)


class _LinkOnly(JITCodeLibrary):
    """IR that is only ever linked into a kernel."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Cache(NullCache):
    """Numba's own cache misses a change to a callee in another file. This one cannot."""

    def __init__(self, name: str) -> None:
        self._name = name

    def _key(self, signature: Any) -> str:
        return f"{self._name}{tuple(getattr(signature, 'args', signature))}"

    def load_overload(self, signature: Any, context: Any) -> CompileResult | None:
        payload = disk.load(self._key(signature))
        if payload is None:
            return None
        context.refresh()
        return CompileResult._rebuild(context, *pickle.loads(payload))

    def save_overload(self, signature: Any, result: CompileResult) -> None:
        if not result.library.has_dynamic_globals:
            disk.save(self._key(signature), serialize.dumps(result._reduce()))


@intrinsic
def call(typing: Any, address: Any, *arguments: Any) -> Any:
    """`call(address, *arguments)` runs a routine. An array stands for its address."""
    word = ir.IntType(64)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = []
        for position, kind in enumerate(arguments):
            value = builder.extract_value(values[1], position)
            if isinstance(kind, types.Array):
                data = context.make_array(kind)(context, builder, value).data
                words.append(builder.ptrtoint(data, word))
            else:
                words.append(context.cast(builder, value, kind, types.int64))
        function = ir.FunctionType(word, [word] * len(words))
        return builder.call(builder.inttoptr(values[0], function.as_pointer()), words)

    return types.int64(types.int64, types.StarArgTuple.from_types(arguments)), generate
