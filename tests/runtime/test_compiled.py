"""Kernels and their machine code on disk."""

import errno
import runpy
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from pyomo_tvint.runtime import cache
from pyomo_tvint.runtime.compiled import kernel

SOURCE = """
import numpy as np
from pyomo_tvint.runtime.compiled import kernel

@kernel
def scale(x):
    return {factor} * x

@kernel
def wait_for(flags):
    flags[0] = 1
    for _ in range(10**8):
        if np.random.rand() < flags[1]:  # the call keeps the flag from being read only once
            return True
    return False
"""


@pytest.fixture
def session(tmp_path, monkeypatch):
    """Gives the kernels as a new process would find them."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))

    def begin(factor=2):
        path = tmp_path / "kernels.py"
        if not path.exists() or path.read_text() != SOURCE.format(factor=factor):
            path.write_text(SOURCE.format(factor=factor))
        cache._announce.cache_clear()
        return runpy.run_path(str(path), run_name="__main__")

    return begin


def test_compiling_is_announced_once_and_loading_never(session, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    for expected in 1, 0:
        scale = session()["scale"]
        assert (scale(3), scale(0.5)) == (6, 1.0)
        assert capsys.readouterr().err.count("compiling") == expected


def test_a_full_disk_costs_the_cache_only(session, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert session()["scale"](1) == 2
    with monkeypatch.context() as full:
        full.setattr("pathlib.Path.write_bytes", fail)
        assert session(factor=30)["scale"](1) == 30
    assert session(factor=30)["scale"](1) == 30


@pytest.mark.parametrize("read_only", ["cache", ""], ids=["the given folder", "every folder"])
def test_a_folder_that_cannot_be_written_is_still_read(read_only, session, tmp_path, monkeypatch):
    def make_unless_read_only(folder, exist_ok):
        if not read_only or str(tmp_path / read_only) in folder:
            raise OSError(errno.EROFS, "Read-only file system")
        Path(folder).mkdir(parents=True, exist_ok=exist_ok)

    session()["scale"](1)
    monkeypatch.setattr("os.makedirs", make_unless_read_only)
    scale = session()["scale"]
    assert (scale(1), scale(0.5)) == (2, 1.0)
    assert (len(scale.stats.cache_hits), len(scale.stats.cache_misses)) == (1, 1)


def test_damaged_files_are_passed_over(session, tmp_path):
    session()["scale"](1)
    files = list(tmp_path.rglob("*.nb?"))
    for path in files:
        path.write_bytes(path.read_bytes()[:20])
    assert files and session()["scale"](1) == 2


def test_a_change_in_an_imported_file_renews_the_code_and_removes_the_old(tmp_path, monkeypatch):
    package = tmp_path / "package"
    package.mkdir()
    monkeypatch.setattr(cache, "_PACKAGE", package)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    (package / "caller.py").write_text(
        "if False:\n    from .between import callee\ndef call():\n    return callee()"
    )
    (package / "between.py").write_text("from . import (\n    callee,\n)")

    def session(value):
        (package / "callee.py").write_text(f"def callee():\n    return {value}")
        with monkeypatch.context() as fresh:
            fresh.setattr(cache, "_source_digest", cache._source_digest.__wrapped__)
            fresh.setattr(cache, "_read", cache._read.__wrapped__)
            callee = kernel(runpy.run_path(str(package / "callee.py"), None, "__main__")["callee"])
            names = runpy.run_path(str(package / "caller.py"), None, "__main__")
            names["call"].__globals__.update(callee=callee, __name__="__main__")
            call = kernel(names["call"])
            return call(), len(call.stats.cache_hits), len(list(tmp_path.rglob("*.nb?")))

    assert [session(value) for value in (1, 1, 20)] == [(1, 0, 2), (1, 1, 2), (20, 0, 2)]


def test_other_threads_run_during_a_kernel(session):
    flags = np.zeros(2)

    def answer():
        while not flags[0]:
            threading.Event().wait(0.01)
        flags[1] = 1

    threading.Thread(target=answer, daemon=True).start()
    assert session()["wait_for"](flags)
