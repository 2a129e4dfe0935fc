"""Many units under a shared limit: ten times the units, and a second core."""

from . import models
from .measuring import rounded, table
from .plants import shown, shown_gap, solve
from .processes import measured

_FLEETS = "fleet", "van_depot", "heat_pump_street"  # their build() takes the number of units


def _fleet(name, units, threads, quick):
    if not quick:
        solve(models.load(name).build(5))  # a larger one would leave memory that the next reuses
    model = models.load(name).build(units)
    return lambda: solve(model, threads=threads, rel_gap=0.5 if quick else None)


def _row(name, units, threads, quick):
    whole = measured(_fleet, name, units, threads, quick, fresh=not quick)
    memory = f"{whole.peak:.0f}", f"{whole.growth:.0f}"
    # Sampling the memory takes a part of a core, so the time is that of another solve.
    run = whole.result if quick else _fleet(name, units, threads, quick)()
    return name, units, threads, shown(run.value), shown_gap(run.gap), rounded(run.seconds), *memory


def fleets(arguments):
    quick = arguments.quick
    names = [
        name
        for name in _FLEETS
        if name in (arguments.models or ["van_depot" if quick else "fleet"])
    ]
    if not names:
        return
    runs = [(4, 1)] if quick else [(30, 1), *((units, 2) for units in arguments.units)]
    header = ["model", "units", "threads", "J", "proved gap", "time (s)"]
    table(
        "Fleets",
        [*header, "peak MB", "of which the solve"],
        (_row(name, *run, quick) for name in names for run in runs),
    )
