"""Models with continuous decisions, against general solvers on ``tvint.mip``."""

from functools import partial

from . import models, peer_solvers
from .measuring import rounded, table, timed
from .nonlinear_peers import race
from .plants import TOLERANCE, best_known, build, chosen, default_solve, shown, shown_gap, solve
from .processes import measured

_NEAR, _PEER_SECONDS = 0.005, 60
_OVERRUN = 30  # s; HiGHS does not look at the clock in every step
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


def _our_plant(hours):
    solve(models.load("chp").build(min(hours, 48)))
    model = models.load("chp").build(hours)
    return lambda: solve(model)


def _their_plant(hours, limit):
    return peer_solvers.highs(models.load("chp").build(hours), limit)


def _horizon_rows(sizes, quick):
    for hours in sizes:
        ours = measured(_our_plant, hours, fresh=not quick)
        run, limit = ours.result, 2 * ours.result.seconds
        memory = f"{ours.peak:.0f}", f"{ours.growth:.0f}"
        yield hours, "tvint_tr", shown(run.value), shown_gap(run.gap), rounded(run.seconds), *memory
        theirs = measured(_their_plant, hours, limit, timeout=limit + _OVERRUN, fresh=not quick)
        memory = f"{theirs.peak:.0f}", f"{theirs.growth:.0f}"
        yield hours, "HiGHS", shown(theirs.result), "", rounded(theirs.seconds), *memory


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
            f"Linear models: seconds to come within {_NEAR:.1%} of the best known",
            ["model", "HiGHS", "tvint_tr", "tvint_tr in all"],
            (_race_row(name, limit, quick) for name in names),
        )
    if "chp" in names:
        table(
            "chp on longer horizons; HiGHS is given twice our time",
            ["hours", "solver", "J", "proved gap", "time (s)", "peak MB", "of which the solve"],
            _horizon_rows([12] if quick else [876, 8760], quick),
        )
    if names := chosen(arguments, _NONLINEAR, "tank_valve"):
        table(
            f"Nonlinear models; the peers are given {limit} s",
            ["model", "solver", "J", "time (s)", "ending"],
            _nonlinear_rows(names, limit, quick),
        )
