"""The machine code on disk. It is a convenience: no failure to read or write it ends a solve.

A kernel's code contains that of the kernels it calls, but Numba would notice a change in its own
file only. So the code is kept under a digest of that file and of all that it imports from the
package, directly or not.
"""

import hashlib
import logging
import os
import pickle
import re
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from itertools import takewhile
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache, NullCache
from numba.core.serialize import dumps

from ..version import __version__
from .clock import note_compiling
from .progress import tell

logger = logging.getLogger(__name__)

_PACKAGE = Path(__file__).parents[1]
_RELATIVE_IMPORT = re.compile(rb"^ *from (\.+)([\w.]*) import (\([^)]*|.*)", re.MULTILINE)
_KEPT = "It is kept, so later runs start at once."
CANNOT_KEEP = "The code cannot be kept: set NUMBA_CACHE_DIR to a folder that may be written."


def cache_for(function: Callable[..., Any]) -> Any:
    try:
        return _DiskCache(function)
    except (RuntimeError, OSError):  # the function has no file
        return _NoCache()


def can_keep(compiled: Any) -> bool:
    return isinstance(store := getattr(compiled, "_cache", None), _DiskCache) and store.is_writable


def is_kept(compiled: Any, signature: tuple[Any, ...]) -> bool:
    store = compiled._cache
    return isinstance(store, _DiskCache) and store.has(signature, compiled.targetctx)


class _NoCache(NullCache):
    def load_overload(self, sig: Any, target_context: Any) -> None:
        note_compiling()
        _announce(CANNOT_KEEP)


# For NUMBA_CACHE_DIR, the installation and the user's folder. Numba takes the first it may write.
_GIVEN, _INSTALLED, _USERS = CompileResultCacheImpl._locator_classes[:3]


class _ReadOnly(_INSTALLED):  # type: ignore[misc, valid-type]
    """Stands in if no folder may be written."""

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> "_ReadOnly":
        return cls(function, file)


class _Locating(CompileResultCacheImpl):
    _locator_classes: Any = (*CompileResultCacheImpl._locator_classes, _ReadOnly)


class _DiskCache(FunctionCache):
    """Also reads the folders that Numba passes over, as in an image that was filled when built."""

    _impl_class = _Locating

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stem, stamp = self._impl.filename_base, self._impl.locator.get_source_stamp()
        source = Path(function.__code__.co_filename)
        is_given = bool(vars(numba.config).get("CACHE_DIR"))
        kinds: list[Any] = [_GIVEN] * is_given + [_INSTALLED, _USERS]
        passed_over = takewhile(lambda kind: kind is not type(self._impl.locator), kinds)
        folders = [kind(function, str(source)).get_cache_path() for kind in passed_over]
        self._cache_file = _Files([*map(Path, [*folders, self.cache_path])], stem, stamp, source)

    @property
    def is_writable(self) -> bool:
        return not isinstance(self._impl.locator, _ReadOnly)

    def has(self, sig: Any, target_context: Any) -> bool:
        files: Any = self._cache_file
        return files.has(self._index_key(sig, target_context.codegen()))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):  # rebuilding damaged code can raise anything
            if (compiled := super().load_overload(sig, target_context)) is not None:
                return compiled
        note_compiling()
        _announce(_KEPT if self.is_writable else CANNOT_KEEP)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception as error:
            logger.info("The machine code of %s is not kept: %r", self._name, error)


class _Files:
    """A file for each signature, named after all that its code depends on.

    Numba's own store numbers the files in an index, which two processes that compile at the same
    time can leave pointing at the wrong code. All `folders` are read, and the last is written.
    """

    def __init__(self, folders: list[Path], stem: str, stamp: object, source: Path) -> None:
        self._folders, self._stem, self._stamp, self._source = folders, stem, stamp, source

    @property
    def _ending(self) -> str:
        return f".{_source_digest(self._source)}.nbc"

    def has(self, key: object) -> bool:
        name = self._name(key)
        return any(os.path.exists(folder / name) for folder in self._folders)

    def load(self, key: object) -> Any:
        for folder in self._folders:
            with suppress(Exception):  # unpickling a damaged file can raise anything
                stored_key, code = pickle.loads((folder / self._name(key)).read_bytes())
                if stored_key == key:
                    return code
        return None

    def save(self, key: object, code: object) -> None:
        folder = self._folders[-1]
        if self._source.is_relative_to(_PACKAGE):
            _remove_all_but(self._ending, folder, self._source.stem)
        draft = folder / f"{uuid.uuid4().hex}{self._ending}"
        try:
            draft.write_bytes(dumps((key, code)))
            os.replace(draft, folder / self._name(key))
        finally:
            draft.unlink(missing_ok=True)

    def _name(self, key: object) -> str:
        digest = _digest(repr((key, self._stamp, numba.__version__)).encode())
        return f"{self._stem}.{digest}{self._ending}"


@cache
def _source_digest(source: Path) -> str:
    reached, waiting = {source}, [source]
    while waiting:
        new = _read(waiting.pop())[1] - reached
        reached |= new
        waiting += new
    return _digest(b"\0".join([__version__.encode(), *(_read(p)[0] for p in sorted(reached))]))


@cache
def _read(source: Path) -> tuple[bytes, set[Path]]:
    """A file's text, and the files that its relative imports name."""
    text, stems = source.read_bytes() if source.is_file() else b"", []
    for dots, module, names in _RELATIVE_IMPORT.findall(text):
        stem = source.parents[len(dots) - 1].joinpath(*module.decode().split("."))
        stems.append(stem)
        if stem.is_dir():
            stems += [stem / name.decode() for name in re.findall(rb"\w+", names)]
    files = (stem / "__init__.py" if stem.is_dir() else stem.with_suffix(".py") for stem in stems)
    return text, {file for file in files if file.is_file()}


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:12]  # Windows limits the length of a path


@cache
def _remove_all_but(ending: str, folder: Path, module: str) -> None:
    for path in folder.glob(f"{module}.*.nb[ci]"):
        if not path.name.endswith(ending):
            with suppress(OSError):
                path.unlink()


@cache
def _announce(prospect: str) -> None:
    message = f"pyomo-tvint is compiling its machine code, which takes a while. {prospect}"
    logger.info(message)
    tell(message)
