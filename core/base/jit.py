"""Internal: the decorators that turn functions into Numba code, and the cache that keeps it.

Numba's own cache notices neither an edit to a callee in another file nor a change of flags. So each module's
kernels are cached in a folder named after its source, the source of all that it imports from rankd, and the
bounds-check flag. The cache only saves time: a kernel whose file is damaged is compiled anew, and one that
cannot be saved is used all the same.

Compiled code runs without Numba's reference counting, which would cost two atomic operations for each array
in each call and double the compile time. In return it cannot allocate: callers pass every array in.
"""

import hashlib
import io
import os
import re
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import (
    CompileResultCacheImpl,
    FunctionCache,
    IndexDataCacheFile,
    UserProvidedCacheLocator,
)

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


class _CheckedFiles(IndexDataCacheFile):  # type: ignore[misc]
    """A kernel's index and code files, each ending in a checksum. A file that fails it counts as missing.

    Numba does not sync these files, so a crash can leave them empty or torn.
    """

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (key, data))

    def load(self, key: Any) -> Any:
        # The index is written first. If writing the code then fails, it names another signature's file.
        saved_key, data = super().load(key) or (None, None)
        return data if saved_key == key else None

    def _load_index(self) -> Any:
        return super()._load_index() if _is_intact(self._index_path) else {}

    def _load_data(self, name: str) -> Any:
        return super()._load_data(name) if _is_intact(self._data_path(name)) else None

    @contextmanager
    def _open_for_write(self, filepath: str) -> Iterator[io.BytesIO]:
        yield (content := io.BytesIO())
        with super()._open_for_write(filepath) as file:
            file.write(content.getvalue() + _checksum(content.getvalue()))  # Unpickling ignores the tail.


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content, 1).to_bytes(4, "little")


def _is_intact(path: str) -> bool:
    try:
        content = Path(path).read_bytes()
    except OSError:
        return False
    return content[-4:] == _checksum(content[:-4])


class _Cache(FunctionCache):  # type: ignore[misc]
    _impl_class = _CacheImpl

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self._cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Load machine code without first importing all of Numba's library, a third of a second."""
        with suppress(OSError):
            return self._load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # Such as a full disk.
            self._save_overload(sig, data)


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
