"""What users meet first: the first solve, solving again, several starts, and very long arrays."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

from examples import lotka_volterra
from pyomo_tvint import minimize

from .measuring import rounded, table, timed
from .processes import measured

_FIRST_SOLVE = """
import re, time
import pyomo.environ as pyo
from benchmarks.models import chp
from examples import lotka_volterra
{build}
began = time.perf_counter()
results = pyo.SolverFactory("tvint_tr").solve(m)
print(time.perf_counter() - began, results.extra_info.J)
"""
_FIRST_MODELS = {
    "the README's pump": "exec(re.search(r'python\\n(.*?)results =', README, re.S)[1])",
    "chp": "m = chp.build()",
    "Lotka-Volterra, 1,024 cells": "m = lotka_volterra.build(1024)",
}
_CHECKOUT = Path(__file__).parents[1]


def _solve_in(checkout, name, **environment):
    """The seconds and J of the first solve of a process that runs the code in `checkout`."""
    build = f"README = {(_CHECKOUT / 'README.md').read_text('utf-8')!r}\n{_FIRST_MODELS[name]}"
    output = subprocess.run(
        [sys.executable, "-"],
        input=_FIRST_SOLVE.format(build=build),
        cwd=checkout,
        env=os.environ | environment,
        check=True,
        encoding="utf-8",
        stdout=subprocess.PIPE,
    ).stdout
    return tuple(map(float, output.split()[-2:]))


def _first_solve_row(name, label, checkout):
    with tempfile.TemporaryDirectory() as cache:
        empty, _ = _solve_in(checkout, name, NUMBA_CACHE_DIR=cache)
        again, value = _solve_in(checkout, name, NUMBA_CACHE_DIR=cache)
    return name, label, rounded(empty), rounded(again), f"{value:.6g}"


def first_solve(arguments):
    checkouts = {"this one": _CHECKOUT, "the earlier one": arguments.earlier}
    table(
        "The first solve of a process",
        ["model", "version", "empty cache (s)", "next process (s)", "J"],
        (
            _first_solve_row(name, label, checkout)
            for name in list(_FIRST_MODELS)[: 1 if arguments.quick else None]
            for label, checkout in checkouts.items()
            if checkout
        ),
    )


def _solve(model, **options):
    seconds, results = timed(lambda: pyo.SolverFactory("tvint_tr").solve(model, **options))
    pyo.assert_optimal_termination(results)
    return seconds, results.extra_info.J


def _again_row(cells, repeats, polish):
    firsts, agains = [], []
    for _ in range(repeats):
        model = lotka_volterra.build(cells)
        firsts.append(_solve(model, polish=polish))
        model.prey[0].fix(0.51)
        agains.append(_solve(model, polish=polish))
    fresh = lotka_volterra.build(cells)
    fresh.prey[0].fix(0.51)
    (first, _), (again, value) = min(firsts), min(agains)
    figures = map(rounded, (first, again, again / first))
    return cells, *figures, f"{value:.6f}", f"{_solve(fresh, polish=polish)[1]:.6f}"


def _starts_rows(cells, starts, counts, polish):
    alone = None
    for threads in counts:
        model = lotka_volterra.build(cells)
        seconds, value = _solve(model, starts=starts, threads=threads, polish=polish)
        alone = alone or seconds
        yield cells, threads, rounded(seconds), rounded(alone / seconds), f"{value:.9f}"


def _denoising(cells, polish):
    """Five levels from the same six waves, sampled with noise on `cells` cells."""

    def solve(signal):
        def misfit(u):
            return ((u - signal) ** 2).sum() / 2, u - signal

        start = np.zeros(len(signal), int)
        return minimize(misfit, start, range(-2, 3), beta=len(signal) / 5000, polish=polish).fun

    noise = np.random.default_rng(0).normal(size=cells)
    signal = 2 * np.sin(40 * np.arange(cells) / cells) + 0.5 * noise
    solve(signal[:: max(1, cells // 1000)])
    return lambda: solve(signal)


def _array_row(cells, quick):
    run = measured(_denoising, cells, not quick, fresh=not quick)
    return cells, f"{run.result:.1f}", rounded(run.seconds), f"{run.peak:.0f}", f"{run.growth:.0f}"


def workloads(arguments):
    quick = arguments.quick
    polish = not quick  # on tiny problems it takes most of the time
    if not quick:
        _solve(lotka_volterra.build(256))
    table(
        "Solving Lotka-Volterra again after its initial state has changed",
        ["cells", "first (s)", "again (s)", "ratio", "J", "J of a fresh solve"],
        (_again_row(*run, polish) for run in ([(64, 1)] if quick else [(4096, 3), (40_960, 1)])),
    )
    cells, starts, counts = (64, 2, [1]) if quick else (4096, 16, [1, 2, 2])
    table(
        f"Lotka-Volterra with starts={starts}; the second process is kept for the last row",
        ["cells", "threads", "time (s)", "speed-up", "J"],
        _starts_rows(cells, starts, counts, polish),
    )
    table(
        "minimize() on a noisy signal",
        ["cells", "J", "time (s)", "peak MB", "of which the solve"],
        (_array_row(cells, quick) for cells in ([200] if quick else [100_000, 1_000_000])),
    )
