"""Models that were written for a MILP solver, as they stand, against HiGHS on the same rows."""

import logging
from functools import partial

import pyomo.environ as pyo

from . import forms, peer_solvers
from .measuring import rounded, table, timed
from .processes import measured

_HORIZONS = {"a week": (168, 20), "a month": (730, 30), "a year": (8760, 30)}  # hours, HiGHS's s
_WEEK, _PLANT_SECONDS, _FORM_SECONDS = 168, 10, 5
_REPEATS = 5  # of a quick solve, each on a new model
_HEADER = ["J", "gap", "method", "s", "HiGHS above J", "HiGHS s"]


def _solve(model, seconds=None):
    """J, the proved gap, and the method."""
    results = pyo.SolverFactory("tvint_tr").solve(model, options={"time_limit": seconds})
    info = results.extra_info
    return info.J, info.gap, info.history[-1].move if info.history else "-"


def _compared(found, seconds, model, limit):
    """HiGHS stops at its usual gap of 1e-4. Writing the model for it is not counted."""
    value, gap, method = found
    theirs, other = timed(peer_solvers.highs(model, limit, has_blocks=False))
    return (
        "none" if value is None else f"{value:,.2f}",
        "none" if gap is None else f"{gap:.3%}",
        method,
        rounded(seconds),
        "none" if None in (value, other) else f"{max(0.0, other - value) / abs(value):.3%}",
        rounded(theirs) if theirs < limit else f"over {limit}",
    )


def _heat_plant(hours, **variant):
    from .solph_plants import heat_plant

    logger = logging.getLogger("pyomo.core")  # it warns of components that oemof replaces
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        return heat_plant(hours, **variant)
    finally:
        logger.setLevel(level)


def _prepared(hours):
    _solve(_heat_plant(12))  # loads the kernels
    return partial(_solve, _heat_plant(hours))


def _horizon(name, hours, limit, is_fresh):
    run = measured(_prepared, hours, fresh=is_fresh)
    building, model = timed(partial(_heat_plant, hours))
    compared = _compared(run.result, run.seconds, model, limit)
    return name, *compared, rounded(building), f"{run.peak:,.0f}"


def _variant(name, variant, hours, limit):
    model = _heat_plant(hours, **variant)
    seconds, found = timed(partial(_solve, model, limit))
    return name, *_compared(found, seconds, model, limit)


def _form(form, hours, limit, repeats):
    def quickest(form):
        return min(timed(partial(_solve, forms.build(form, hours))) for _ in range(repeats))

    (seconds, found), (with_block, _) = quickest(form), quickest("block")
    compared = _compared(found, seconds, forms.build(form, hours), limit)
    return f"`{form}`", *compared, f"{seconds / with_block:.1f}"


def existing(arguments):
    from .solph_plants import VARIANTS

    is_full = not arguments.quick
    horizons = _HORIZONS if is_full else {"half a day": (12, 1)}
    hours, repeats = (_WEEK, _REPEATS) if is_full else (12, 1)
    limit, form_limit = (_PLANT_SECONDS, _FORM_SECONDS) if is_full else (1, 1)
    table(
        "A plant of oemof.solph, untouched",
        ["horizon", *_HEADER, "oemof builds it in s", "peak MB"],
        (_horizon(name, *sizes, is_full) for name, sizes in horizons.items()),
    )
    _solve(_heat_plant(12, **VARIANTS["a cyclic store"]))
    table(
        f"Other plants of oemof.solph, over {hours} hours; each side is given {limit} s",
        ["the plant has", *_HEADER],
        (_variant(*each, hours, limit) for each in VARIANTS.items()),
    )
    table(
        f"`chp` over {hours} hours, written by hand",
        ["form", *_HEADER, "time / the block's"],
        (_form(form, hours, form_limit, repeats) for form in forms.FORMS),
    )
