"""Nonlinear plants from outside the project, against SCIP, Bonmin, and IPOPT with rounding.

Their files are as `benchmarks.models` describes. One may also have `OPTIONS`, with tolerances.
"""

import runpy
from functools import partial
from pathlib import Path

from .measuring import rounded, table
from .nonlinear_peers import race
from .plants import shown, solve, warm_up


def _build(path):
    """A table is an `interpolant` where the file offers that: no peer can call Python."""
    build = runpy.run_path(str(path))["build"]
    return build(form="interpolant") if '"interpolant"' in path.read_text("utf-8") else build()


def _rows(paths, limit):
    warm_up()
    for path in paths:
        case = runpy.run_path(str(path))
        run = solve(_build(path), options=case.get("OPTIONS", {}) | {"time_limit": limit})
        ours = "tvint_tr", run.value, run.seconds, run.status
        for label, value, seconds, ending in [ours, *race(partial(_build, path), limit, False)]:
            is_known = None not in (value, case["BEST"])
            above = f"{run.excess(value, case['BEST']):+.2%}" if is_known else "-"
            yield path.stem, label, shown(value), above, rounded(seconds), ending


def nonlinear(arguments):
    given = [Path(path).resolve() for path in arguments.nonlinear if path]
    files = [file for path in given for file in sorted(path.glob("[!_]*.py")) or [path]]
    if arguments.quick or not files:
        print("\nThe part 'nonlinear' needs --nonlinear or TVINT_NONLINEAR, and no --quick.")
        return
    table(
        f"Nonlinear plants; each solver is given {arguments.seconds:g} s",
        ["model", "solver", "J", "above the best known", "time (s)", "ending"],
        _rows(files, arguments.seconds),
    )
