"""Halves the time to compile, through Numba's private parts.

Numba optimises each function and makes machine code of it, and then does both again within each caller.
Here an inner function stays as unoptimised LLVM code, and a kernel is optimised once, as a whole.
"""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from llvmlite import binding
from numba.core import errors
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Library(JITCodeLibrary):
    """The LLVM code of one function. Numba's extra passes are run only if it counts references."""

    counts_references = True

    def _optimize_functions(self, module: Any) -> None:
        if self.counts_references:
            super()._optimize_functions(module)
            return
        module.data_layout = self._codegen._data_layout
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, self._codegen._pass_builder())


class _InnerLibrary(_Library):
    def finalize(self) -> None:
        self._finalized = True


class _KernelLibrary(_Library):
    def finalize(self) -> None:
        """Link in all that the inner functions call, since they have linked nothing themselves."""
        self._own = {function.name for function in self.get_defined_functions()}
        needed = self._linking_libraries = list(dict.fromkeys(self._linking_libraries))
        for library in needed:
            if isinstance(library, _InnerLibrary):
                needed += [
                    other for other in dict.fromkeys(library._linking_libraries) if other not in needed
                ]
        super().finalize()

    def _optimize_final_module(self) -> None:
        """Hide the called functions, so that LLVM can drop the fields of tuples that they do not use."""
        for function in self.get_defined_functions():
            if function.name.startswith("_ZN") and function.name not in self._own:
                function.linkage = "internal"
        if self.counts_references:
            super()._optimize_final_module()
            return
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class WholeKernels(Compiler):
    """Numba's compiler, with the libraries above."""

    def compile_extra(self, function: Any) -> Any:
        state = self.state
        is_inner = state.flags.no_compile = state.flags.no_cpython_wrapper
        kind = _InnerLibrary if is_inner else _KernelLibrary
        state.library = kind(state.targetctx.codegen(), function.__qualname__)
        state.library.counts_references = state.flags.nrt
        state.library.enable_object_caching()
        if not is_inner:
            with _without_colours(), _remembering_calls(state.typingctx):
                return super().compile_extra(function)
        # Callers look a function up by its entry point. Any built-in that is its own will do.
        result = super().compile_extra(function)._replace(entry_point=[].copy)
        state.targetctx.insert_user_function(result.entry_point, result.fndesc, [result.library])
        return result


@contextmanager
def _replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


def _without_colours() -> Any:
    """Keep Numba from setting up the terminal for each of the many errors that it raises and catches."""
    return _replaced(errors, "ColorShell", nullcontext) if hasattr(errors, "ColorShell") else nullcontext()


def _remembering_calls(typing: Any) -> Any:
    """Work out the type of each distinct call once. Numba does it for every call, in every round."""
    resolve, known = typing.resolve_function_type, {}

    def remembered(function: Any, arguments: Any, keywords: Any) -> Any:
        if keywords or isinstance(function, str):  # then the arguments may be values, and not types
            return resolve(function, arguments, keywords)
        if (call := (function, *arguments)) not in known:
            known[call] = resolve(function, arguments, keywords)
        return known[call]

    return _replaced(typing, "resolve_function_type", remembered)
