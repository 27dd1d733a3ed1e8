"""Internal: the decorators that turn functions into Numba code, and the cache that keeps it.

Numba's own cache notices neither an edit to a callee in another file nor a change of flags. So each module's
kernels are cached in a folder named after its source, the source of all that it imports from rankd, and the
bounds-check flag.

Compiled code runs without Numba's reference counting, which would cost two atomic operations for each array
in each call and double the compile time. In return it cannot allocate: callers pass every array in.
"""

import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache, UserProvidedCacheLocator

Function = TypeVar("Function", bound=Callable[..., Any])

_ROOT = Path(__file__).parents[2]  # Holds the packages `core`, `storage` and `daemon`.
_IMPORT = re.compile(r"^from rankd\.([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile an entry point: cached on disk, and running without the GIL."""
    return _cached(function, nogil=True)


def brief_kernel(function: Function) -> Function:
    """Compile an entry point that ends within microseconds, and keeps the GIL rather than queue for it."""
    return _cached(function, nogil=False)


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call. It is cached as a part of them."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """Compile a small subroutine of a hot loop, which LLVM must inline."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))


class _Locator(UserProvidedCacheLocator):  # type: ignore[misc]
    """Leaves the source's path out of the folder's name, so that installs of one version share a cache."""

    def __init__(self, function: Callable[..., Any], source: str) -> None:
        super().__init__(function, source)
        self._cache_path = str(Path(cache_root() or "", _fingerprint(Path(source))))

    @classmethod
    def from_function(cls, function: Callable[..., Any], source: str) -> "_Locator":
        return cls(function, source)


class _CacheImpl(CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (_Locator,)


class _Cache(FunctionCache):  # type: ignore[misc]
    """Loads machine code without first importing all of Numba's library, a third of a second."""

    _impl_class = _CacheImpl

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)


def _cached(function: Function, nogil: bool) -> Function:
    dispatcher = numba.njit(nogil=nogil, **_OPTIONS)(function)
    if cache_root() is not None and not numba.config.DISABLE_JIT:
        dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)


@cache
def cache_root() -> Path | None:
    """The first folder that only this user can write to. With none, every process compiles anew."""
    home_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    candidates = (
        os.environ.get("RANKD_CACHE_DIR"),
        os.path.join(home_cache, "rankd"),
        os.path.join(tempfile.gettempdir(), f"rankd-cache-{os.getuid()}"),
    )
    for folder in map(Path, filter(None, candidates)):
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if folder.stat().st_uid == os.getuid() and os.access(folder, os.W_OK):
                return folder
        except OSError:
            continue
    return None


@cache
def _fingerprint(module: Path) -> str:
    sources, pending = {module}, [module]
    while pending:
        found = _imported_sources(pending.pop()) - sources
        sources |= found
        pending.extend(found)
    digest = hashlib.sha256(f"{numba.__version__} {numba.config.BOUNDSCHECK}".encode())
    for source in sorted(sources, key=lambda path: path.parts[-3:]):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


@cache
def _imported_sources(module: Path) -> frozenset[Path]:
    candidates = []
    for dotted, names in _IMPORT.findall(module.read_text(encoding="utf-8")):
        origin = _ROOT.joinpath(*dotted.split("."))
        candidates += [origin.with_suffix(".py"), *(origin / f"{n}.py" for n in re.findall(r"\w+", names))]
    return frozenset(path for path in candidates if path.is_file())
