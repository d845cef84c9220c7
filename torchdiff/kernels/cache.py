"""A disk cache for compiled kernels, which replaces Numba's own.

An entry's name is a hash of all that went into it, and it begins with a checksum over its name and
its content. There is no index for two processes to disagree about. Whatever goes wrong with an
entry, the kernel is compiled again.
"""

import contextlib
import functools
import hashlib
import pickle
import sys
import tempfile
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import compiler, config, serialize
from numba.core.runtime import rtsys
from numba.misc.appdirs import AppDirs

_HERE = Path(__file__).parent
_CHECKSUM = hashlib.sha256().digest_size
_SETTINGS = (
    "OPT",
    "BOUNDSCHECK",
    "LOOP_VECTORIZE",
    "SLP_VECTORIZE",
    "ENABLE_AVX",
    "DEBUGINFO_DEFAULT",
)
_BESIDE_THE_PACKAGE = _HERE / "__pycache__"
_used: set[Path] = set()


def folders() -> list[Path]:
    """The cache folders. All are read, and new entries go to the first writable one."""
    if config.CACHE_DIR:
        return [Path(config.CACHE_DIR, "torchdiff")]
    return [Path(AppDirs("torchdiff", appauthor=False).user_cache_dir), _BESIDE_THE_PACKAGE]


def share_entries() -> Path | None:
    """Copy the entries that this process used to a folder for all users, and return that folder."""
    for folder in reversed(folders()):
        with contextlib.suppress(OSError):
            for entry in sorted(_used):
                if entry.parent != folder:
                    _store(folder / entry.name, entry.read_bytes())
            return folder if _used else None
    return None


def _store(path: Path, entry: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as drafts:
        Path(drafts, path.name).write_bytes(entry)
        Path(drafts, path.name).replace(path)


class Cache:
    """The cache of one function, with the methods that Numba's dispatchers call."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self.cache_path = function, str(folders()[0])

    @functools.cached_property
    def _source(self) -> str:
        return "\n".join([_toolkit(), *_ingredients(self._function, set())])

    def _name(self, signature: Any, codegen: Any) -> str:
        settings = [str(getattr(config, name, None)) for name in _SETTINGS]
        versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
        key = repr((self._source, str(signature), codegen.magic_tuple(), settings, versions))
        return f"{self._function.__name__}-{hashlib.sha256(key.encode()).hexdigest()[:32]}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)  # Numba would load its whole compiler here, for half a second
        name = self._name(signature, context.codegen())
        for folder in folders():
            with contextlib.suppress(Exception):
                entry = (folder / name).read_bytes()
                if entry[:_CHECKSUM] == _checksum(name, content := entry[_CHECKSUM:]):
                    _used.add(folder / name)
                    return compiler.CompileResult._rebuild(context, *pickle.loads(content))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # its addresses are valid only in this process
            return
        name, content = self._name(signature, result.codegen), serialize.dumps(result._reduce())
        for folder in folders():
            with contextlib.suppress(OSError):
                _store(folder / name, _checksum(name, content) + content)
                _used.add(folder / name)
                return

    def flush(self) -> None:
        """Do nothing: an entry never goes stale, since its name would change."""


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


@functools.cache
def _toolkit() -> str:
    """A hash of this package's source, whose vector operators every kernel uses implicitly."""
    return hashlib.sha256(b"".join(map(Path.read_bytes, sorted(_HERE.glob("*.py"))))).hexdigest()


def _ingredients(value: Any, seen: set[int], names: frozenset[str] = frozenset()) -> Iterator[str]:
    """The code and the constants that compiling `value` takes in, from whichever file."""
    value = getattr(value, "py_func", value)
    if isinstance(value, types.ModuleType):
        if value.__name__.startswith("torchdiff"):
            for name in sorted(names & vars(value).keys()):
                if not isinstance(vars(value)[name], types.ModuleType):
                    yield from _ingredients(vars(value)[name], seen)
    elif isinstance(value, types.FunctionType):
        yield value.__qualname__
        if id(value) not in seen and value.__module__.startswith("torchdiff"):
            seen.add(id(value))
            codes = list(_codes(value.__code__))
            names = frozenset(name for code in codes for name in code.co_names)
            used = [value.__globals__[name] for name in sorted(names & value.__globals__.keys())]
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            for code in codes:
                yield code.co_code.hex() + repr(code.co_names)
                used += [each for each in code.co_consts if not isinstance(each, types.CodeType)]
            for each in (*used, *cells, value.__defaults__):
                yield from _ingredients(each, seen, names)
    elif isinstance(value, tuple | list):
        yield f"{len(value)} items"
        for each in value:
            yield from _ingredients(each, seen)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}{value.tobytes().hex()}"
    elif isinstance(value, int | float | str | np.generic | np.dtype | types.NoneType):
        yield repr(value)
    else:
        yield repr(
            (getattr(value, "__name__", type(value).__name__), getattr(value, "_fields", ()))
        )


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)
