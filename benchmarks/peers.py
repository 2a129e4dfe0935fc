"""Models with continuous decisions, against general solvers on ``tvint.mip``."""

from functools import partial

from . import peer_solvers
from .measuring import rounded, table, timed
from .nonlinear_peers import race
from .plants import TOLERANCE, best_known, build, chosen, default_solve, shown

_NEAR, _PEER_SECONDS = 0.005, 60
_LINEAR = (
    "chp",
    "commitment",
    "electrolyser",
    "building",
    "cold_store_cycle",
    "microgrid",
    "cement_mill",
    "biogas_engines",
)
_NONLINEAR = "pumps_day", "goddard", "tank_valve"


def _race_row(name, limit, quick):
    run = default_solve(name, quick)
    best = best_known(name, quick) or run.value
    target = best + run.sense * _NEAR * abs(best)

    def is_near(value):
        return run.excess(value, best) <= _NEAR

    times = (step.time for step in run.history if step.violation <= TOLERANCE and is_near(step.J))
    ours = next(times, None)
    theirs, value = timed(peer_solvers.highs(build(name, quick), limit, target))
    return (
        name,
        rounded(theirs) if is_near(value) else f"over {limit}",
        "never" if ours is None else rounded(ours),
        rounded(run.seconds),
    )


def _nonlinear_rows(names, limit, quick):
    for name in names:
        run = default_solve(name, quick)
        yield name, "tvint_tr", shown(run.value), rounded(run.seconds), run.status
        for label, value, seconds, ending in race(partial(build, name, quick), limit, quick):
            yield name, label, shown(value), rounded(seconds), ending


def peers(arguments):
    quick = arguments.quick
    limit = 0.5 if quick else _PEER_SECONDS
    if names := chosen(arguments, _LINEAR, "chp"):
        table(
            f"Linear models: seconds to come within {_NEAR:.1%} of the reference value",
            ["model", "HiGHS", "tvint_tr", "tvint_tr in all"],
            (_race_row(name, limit, quick) for name in names),
        )
    if names := chosen(arguments, _NONLINEAR, "tank_valve"):
        table(
            f"Nonlinear models; the peers are given {limit} s",
            ["model", "solver", "J", "time (s)", "ending"],
            _nonlinear_rows(names, limit, quick),
        )
