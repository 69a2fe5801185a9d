"""Keeps compiled kernels on disk, in one file for each kernel, source, signature and processor.

Numba's own cache will not read a folder that it cannot write, as that of a shared installation is. It also
misses changes in the functions that a kernel calls, and loads the whole compiler to fetch one kernel.
"""

import hashlib
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any
from uuid import uuid4

import llvmlite
import numba


def folders() -> list[Path]:
    """List where the cache may be. All are read, and the first that can be is written."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "pathline")]
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    return [Path(__file__).with_name("__pycache__"), Path(os.path.expanduser(home), "pathline")]  # noqa: PTH111


def read(name: str) -> bytes | None:
    """Return a file's content, or None if no folder has it undamaged."""
    for folder in folders():
        with suppress(OSError):
            stored = (folder / name).read_bytes()
            if stored[:32] == hashlib.sha256(stored[32:]).digest():
                return stored[32:]
    return None


def write(name: str, content: bytes) -> Path | None:
    """Write a file, and return its folder; or None if no folder takes it."""
    for folder in folders():
        temporary = folder / f"{uuid4().hex}.tmp"
        with suppress(OSError):
            try:
                folder.mkdir(parents=True, exist_ok=True)
                temporary.write_bytes(hashlib.sha256(content).digest() + content)
                return temporary.replace(folder / name).parent
            finally:
                temporary.unlink(missing_ok=True)
    return None


def digest(*facts: Any) -> str:
    """Return a short name for these facts, together with the compiler's versions and settings."""
    settings = [getattr(numba.config, name) for name in ("BOUNDSCHECK", "OPT", "DEBUGINFO_DEFAULT")]
    compiler = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, settings
    return hashlib.sha256(repr((compiler, facts)).encode()).hexdigest()[:24]


def packed(result: Any) -> bytes:
    """Serialise what Numba has compiled, as its own cache does."""
    from numba.core.serialize import dumps

    return dumps(result._reduce())


def unpacked(content: bytes, context: Any) -> Any:
    """Load what was `packed`. Of the compiler, that needs only its memory manager."""
    from numba.core.compiler import CompileResult
    from numba.core.runtime import rtsys

    rtsys.initialize(context)
    return CompileResult._rebuild(context, *pickle.loads(content))


class KernelCache:
    """One kernel's files, with the methods that Numba calls. `on_miss` may have them made meanwhile."""

    cache_path = None

    def __init__(self, name: str, stamp: int, on_miss: Callable[[str], None]) -> None:
        self.name, self.stamp, self.on_miss = name, stamp, on_miss

    def file_name(self, signature: Any, context: Any) -> str:
        processor = context.codegen().magic_tuple()
        return f"{self.name}-{digest(self.stamp, [*map(str, signature)], processor)}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        name = self.file_name(signature, context)
        if (content := read(name)) is None:
            self.on_miss(self.name)
            content = read(name)
        return content and unpacked(content, context)

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:  # their addresses hold only in this process
            write(self.file_name(signature, result.target_context), packed(result))
