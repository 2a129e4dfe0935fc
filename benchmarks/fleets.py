"""Many units under a shared limit: ten times the units, and a Dask cluster."""

from . import models
from .measuring import rounded, table
from .plants import shown, shown_gap, solve
from .processes import measured

_FLEETS = "fleet", "van_depot", "heat_pump_street"  # their build() takes the number of units


def _fleet(name, units, workers, quick):
    """`workers` is a number of threads, or "Dask" for a cluster of two processes."""
    options = {"threads": workers}
    if workers == "Dask":
        from dask.distributed import Client

        options = {"executor": Client(n_workers=2, threads_per_worker=1, dashboard_address=None)}
    if not quick:  # loads the kernels
        solve(models.load(name).build(20), rel_gap=0.5, **options)
    model = models.load(name).build(units)
    return lambda: solve(model, rel_gap=0.5 if quick else None, **options)


def _row(name, units, workers, quick):
    whole = measured(_fleet, name, units, workers, quick, fresh=not quick)
    run, memory = whole.result, (f"{whole.peak:.0f}", f"{whole.growth:.0f}")
    return name, units, workers, shown(run.value), shown_gap(run.gap), rounded(run.seconds), *memory


def fleets(arguments):
    quick, sizes = arguments.quick, arguments.units
    asked = arguments.models or (["van_depot"] if quick else _FLEETS[:2])
    runs = (
        [(4, 1)] if quick else [(min(sizes), "Dask")] * (min(sizes) < 100) + [(n, 2) for n in sizes]
    )
    if names := [name for name in _FLEETS if name in asked]:
        header = ["model", "units", "workers", "J", "proved gap", "time (s)"]
        table(
            "Fleets",
            [*header, "peak MB", "of which the solve"],
            (_row(name, *run, quick) for name in names for run in runs),
        )
