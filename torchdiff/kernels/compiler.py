"""How kernels are compiled, cached and announced."""

import logging
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

_PACKAGE = Path(__file__).parents[1]
_INLINED = (
    "kernels/simd.py",
    "kernels/planes.py",
    "kernels/conductance.py",
    "core/edge_stop.py",
    "core/selection.py",
)
_DIGEST = zlib.crc32(b"".join((_PACKAGE / name).read_bytes() for name in _INLINED))

# Callers own every buffer, so kernels need no allocator and no reference counts.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_kernels: list[Any] = []


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small function into its callers."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point on its first call, and keep the machine code on disk."""
    # Numba notices changes to the kernel's own file only, so the others go into the cache's name.
    function.__qualname__ += f"_{_DIGEST:08x}"
    try:
        compiled = numba.njit(nogil=True, cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder is writable: compile once per process
        compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    _kernels.append(compiled)
    return compiled


class _Announcer(event.Listener):
    def on_start(self, started: Any) -> None:
        dispatcher = started.data["dispatcher"]
        if dispatcher in _kernels:
            logging.getLogger("torchdiff").warning(
                "Compiling the %s kernel for this processor: a few seconds, this once.",
                dispatcher.py_func.__name__.replace("_", " "),
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
