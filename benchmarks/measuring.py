"""Timing, memory and Markdown tables."""

import gc
import time
import tracemalloc

import numpy as np


def timed(function):
    """The seconds that one call takes, and its result."""
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result


def fastest(function, repeats=5, patience=0.1):
    """Like `timed`, but the best of several calls, as long as they are quick."""
    runs = [timed(function)]
    while len(runs) < repeats and sum(seconds for seconds, _ in runs) < patience:
        runs.append(timed(function))
    return min(seconds for seconds, _ in runs), runs[0][1]


def peak_megabytes(function):
    """The most that Python, NumPy and Numba hold during the call, beyond what they held before."""
    gc.collect()
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def rounded(number, digits=2):
    """A positive number with that many significant digits, and no exponent."""
    places = digits - 1 - int(np.floor(np.log10(number)))
    return f"{round(number, places):,.{max(0, places)}f}"


def table(title, header, rows):
    """Print each row as soon as it is measured."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
