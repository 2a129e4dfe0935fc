"""`solve_subproblem` against trs4slip, the paper's recursion and HiGHS; its memory and limits."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_tvint.subproblem import Limits, Subproblem, Switching, Transitions
from pyomo_tvint.subproblem.dp.dense import DenseTable

from . import baselines, instances
from .measuring import fastest, geometric_mean, peak_megabytes, rounded, table

# The slower solvers get an even sample of each family, if its n * d^2 * B is at most this.
_SAMPLE, _MOST_WORK = 5, 1e9
_MOST_BINARIES = 21_000


class Timings(NamedTuple):
    """Seconds per instance of one family; `peer` is empty if trs4slip is not installed."""

    name: str
    ours: np.ndarray
    peer: np.ndarray


def families(published_path, quick):
    if published_path:
        for cells, cases in instances.published(published_path).items():
            yield f"published, n = {cells}", cases[:3] if quick else cases
    for cells in [64] if quick else 2 ** np.arange(8, 13):
        yield f"random, n = {cells}", instances.paper_random(cells, 2 if quick else 10)
    for name in instances.PAPER_PROBLEMS:
        for cells in [64] if quick else [256, 1024, 4096]:
            yield f"{name}, n = {cells}", instances.recorded(name, cells, 3 if quick else 40)


def _seconds(solver, case, optimum, **keywords):
    seconds, u = fastest(solver(case), **keywords)
    size = np.abs(case.cost).max() + case.beta
    if not math.isclose(case.value(u), optimum, rel_tol=1e-9, abs_tol=1e-7 * size):
        raise RuntimeError(f"{solver.__name__} found {case.value(u)}, and the DP {optimum}.")
    return seconds


def _peer_seconds(case, optimum):
    """The topological order costs n * d^2 * B whatever the data; it runs where it could win."""
    seconds = _seconds(baselines.peer_astar, case, optimum)
    if _work(case) * 0.2e-9 < seconds:
        seconds = min(seconds, _seconds(baselines.peer_topological, case, optimum))
    return seconds


def _work(case):
    return len(case.cost) * len(case.levels) ** 2 * case.budget


def _row(name, cases, results):
    ours, optima, peer = np.empty(len(cases)), [], []
    for index, case in enumerate(cases):
        baselines.ours(case)()  # the data decide which kernels are compiled or loaded
        ours[index], u = fastest(baselines.ours(case))
        optima.append(case.value(u))
        if baselines.HAS_PEER:
            peer.append(_peer_seconds(case, optima[-1]))
    results.append(Timings(name, ours, np.array(peer)))

    def sampled(solver, affordable):
        sample = np.unique(np.linspace(0, len(cases) - 1, _SAMPLE).astype(int))
        if not all(affordable(cases[i]) for i in sample):
            return "-"
        ratios = [_seconds(solver, cases[i], optima[i]) / ours[i] for i in sample]
        return rounded(geometric_mean(ratios))

    against_peer = ["-"] * 3
    if peer:
        ratios = peer / ours
        against_peer = [rounded(geometric_mean(ratios)), rounded(ratios.min()), sum(ratios < 1)]
    return [
        name,
        len(cases),
        rounded(1e3 * geometric_mean(ours)),
        *against_peer,
        sampled(baselines.paper_recursion, lambda case: _work(case) <= _MOST_WORK),
        sampled(baselines.highs, lambda c: len(c.cost) * len(c.levels) ** 1.3 <= _MOST_BINARIES),
    ]


def speed(arguments):
    warm_up, results = instances.paper_random(16, 1)[0], []
    for solver in (baselines.paper_recursion, baselines.highs):
        solver(warm_up)()
    header = ["family", "instances", "ours (ms)", "trs4slip", "its least", "lost"]
    table(
        "Subproblems: the others' time over ours",
        [*header, "paper's recursion", "HiGHS"],
        (_row(*family, results) for family in families(arguments.subproblems, arguments.quick)),
    )
    if arguments.plot:
        _plot(results, arguments.plot)


def _plot(results, path):
    from matplotlib import pyplot

    figure, panel = pyplot.subplots(figsize=(8, 5), layout="constrained")
    jitter = np.random.default_rng(0)
    for place, family in enumerate(results):
        values = family.peer / family.ours if baselines.HAS_PEER else family.ours
        panel.semilogx(values, place + jitter.uniform(-0.25, 0.25, len(values)), "C0.", alpha=0.4)
        panel.semilogx(geometric_mean(values), place, "k|", markersize=16, markeredgewidth=2)
    panel.set_yticks(range(len(results)), [family.name for family in results])
    panel.invert_yaxis()
    panel.spines[["top", "right"]].set_visible(False)
    if baselines.HAS_PEER:
        panel.axvline(1, color="C3", linewidth=1)
        panel.axvline(10, color="0.6", linewidth=1, linestyle="--")
    quantity = "time of trs4slip over ours" if baselines.HAS_PEER else "seconds"
    panel.set_xlabel(f"{quantity} (dots: instances; bars: geometric means)")
    figure.savefig(path, dpi=110)


def _dense(case):
    """The dense recursion alone, on tables that are made beforehand."""
    steps = case.levels - case.current.astype(np.int64)[:, None]
    jump = case.beta * np.abs(case.levels[:, None] - case.levels)
    moves = Transitions([Switching(jump, additive=True)], np.arange(len(jump))[:, None])
    current = np.searchsorted(case.levels, case.current)
    problem = Subproblem(case.cost[:, None] * steps, np.abs(steps), moves, current)
    return lambda: DenseTable(problem, case.budget).path(case.budget, Limits())


def limits(arguments):
    scale = 32 if arguments.quick else 1
    cases = {
        "random": instances.paper_random(8192 // scale, 1)[0],
        "smooth": instances.smooth(131_072 // scale),
        **instances.worst_cases(16_384 // scale),
    }

    def row(name, case):
        solve = baselines.ours(case)
        solve(), _dense(case)()  # compile first
        megabytes, (seconds, u) = peak_megabytes(solve), fastest(solve, patience=1)
        dense, path = fastest(_dense(case), patience=1)
        if not math.isclose(case.value(u), case.value(case.levels[path]), abs_tol=1e-12):
            raise RuntimeError(f"The dense recursion finds another optimum for '{name}'.")
        sizes = len(case.cost), len(case.levels), case.budget
        return name, *sizes, rounded(1e3 * seconds), rounded(seconds / dense), rounded(megabytes)

    table(
        "Large and degenerate subproblems",
        ["case", "cells", "levels", "budget", "time (ms)", "over the dense recursion", "MB"],
        (row(*case) for case in cases.items()),
    )
