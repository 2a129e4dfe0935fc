"""A solve that meets an empty cache, and the list from which the cache is filled."""

import runpy

import numpy as np
import pytest
from support import run_python

from pyomo_tvint.runtime import compiling_ahead, interpreting, signatures

SOURCE = """
from pyomo_tvint.runtime.compiled import kernel
from pyomo_tvint.runtime.lean import inner

@inner
def halved(x):
    return x / 2

@kernel
def count_and_divide(counts, divisor, steps):
    total = 0.0
    for _ in range(steps):
        counts[0] += 1
        total += halved(1.0)
    return total / divisor
"""


@pytest.fixture
def divide(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(interpreting, "_seconds_left", 60.0)
    monkeypatch.setattr(interpreting, "_postponed", set())
    (path := tmp_path / "kernels.py").write_text(SOURCE)
    return runpy.run_path(str(path), run_name="__main__")["count_and_divide"]


@pytest.mark.parametrize("is_small", [True, False])
def test_only_a_small_model_is_interpreted_and_only_until_the_search(divide, is_small):
    with interpreting.interpreting(lambda: is_small):
        assert divide(np.zeros(1), 2.0, 4) == 1.0
        assert len(divide.signatures) == (0 if is_small else 1)
        interpreting.stop_interpreting()
    assert len(divide.signatures) == 1


def test_a_call_that_python_cannot_finish_is_undone_and_compiled(divide):
    counts = np.zeros(1)
    with interpreting.interpreting(lambda: True):
        assert divide(counts, 0.0, 3) == np.inf
    assert counts[0] == 3 and divide.signatures


def test_a_call_that_is_too_slow_is_undone_and_compiled(divide, monkeypatch):
    counts = np.zeros(1)
    monkeypatch.setattr(interpreting, "_seconds_left", 0.01)
    with interpreting.interpreting(lambda: True):
        assert divide(counts, 1.0, 10**8) == 5e7
    assert counts[0] == 10**8


def test_small_plants_get_the_optimum_of_highs_with_nothing_compiled(tmp_path):
    script = """
import staged_plants
from pyomo_tvint.runtime import interpreting
interpreting._seconds_left = 1e3
for kind in "none", "store", "buses", "ramp", "total", "daily", "cycle", "size", "two_parts":
    assert "on the whole model" in staged_plants.check(kind, 20)
"""
    run_python("-c", script, NUMBA_CACHE_DIR=str(tmp_path))
    assert not any(tmp_path.rglob("*.nbc"))


@pytest.mark.slow
def test_a_child_compiles_what_follows(tmp_path):
    script = """
from pyomo_tvint.runtime import compiling_ahead, signatures
from pyomo_tvint.tape import level_costs
from numba.core import event
compiling_ahead._FOLLOWERS["first"], compiling_ahead.cores = [level_costs.__name__], lambda: 2
compiling_ahead.share_the_work("first")
compiling_ahead.share_the_work(level_costs.__name__)
lines = [line for line in signatures.listed() if line.startswith(level_costs.__name__)]
with event.install_recorder("numba:compile") as compilations:
    print(len(list(map(signatures.compile_line, lines))) > 0, len(compilations.buffer))
"""
    assert run_python("-c", script, NUMBA_CACHE_DIR=str(tmp_path)).split() == ["True", "0"]


def test_the_modules_that_are_compiled_ahead_have_kernels():
    modules = set(map(signatures.module_of, signatures.listed()))
    for first, followers in compiling_ahead._FOLLOWERS.items():
        assert {first, *followers} <= modules


def test_every_listed_signature_is_read_as_it_was_written():
    for line in signatures.listed():
        compiled, signature = signatures.read_line(line)
        assert signatures.line_of(compiled.py_func, signature) == line
        assert len(signature) == compiled.py_func.__code__.co_argcount
