"""Figures of a schedule, of a run's convergence, and of a comparison. They need Matplotlib."""

from typing import Any

import numpy as np

from .panels import column, legend, require_matplotlib


def plot(subject: Any, start: Any = None, end: Any = None, data: Any = None) -> Any:
    """Draw a model's schedule, a solve's convergence, or a comparison.

    A model is drawn with the values that it holds, over its own time labels. A few controls are
    drawn as steps, many as a chart with a row for each, and a long horizon as a carpet of days by
    hours. Flows that meet in one constraint are stacked against their demand or limit. The other
    variables follow with their limits. For a few controls, the last panel has the objective's
    scaled gradient, if the solver can compute it. Violated constraints and bounds are marked.

    Parameters
    ----------
    subject
        A model, the results of a solve or of `minimize`, or the report of `compare`.
    start, end
        The first and the last label of time to draw. On timestamps they may be text, and an `end`
        such as ``"2026-01-13"`` includes that day.
    data
        Inputs to draw beside the schedule: a ``DataFrame``, a ``Series``, or a dict of Series,
        dicts, indexed Params or Expressions, or arrays with a value for each cell.

    Returns
    -------
    matplotlib.figure.Figure
        Save it by ``savefig``, or show it by ``matplotlib.pyplot.show``.
    """
    if hasattr(subject, "block_data_objects"):
        require_matplotlib()
        from .schedule_figure import schedule_figure  # it imports Matplotlib, which is an extra

        return schedule_figure(subject, start, end, data)
    if any(given is not None for given in (start, end, data)):
        raise TypeError("start, end and data are for the figure of a model.")
    if hasattr(subject, "speedup"):
        return comparison_figure(subject)
    history = getattr(getattr(subject, "extra_info", subject), "history", None)
    if not history:
        raise TypeError("plot takes a model, the results of a solve, or the report of compare.")
    return _convergence_figure(history)


def _convergence_figure(history: list[Any]) -> Any:
    figure, (top, bottom) = column([2.2, 2.2])
    objective = np.array([record.J for record in history])
    distance = np.abs(objective - objective[-1])
    moves = np.array([record.move for record in history])
    steps = np.arange(len(history))
    top.plot(steps, distance, color="0.7", linewidth=1)
    for move in dict.fromkeys(moves):
        top.plot(steps[moves == move], distance[moves == move], "o", markersize=4, label=move)
    smallest = distance[distance > 0].min() if distance.any() else 1.0
    top.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(smallest)))
    top.set_ylabel(f"distance from\nJ = {objective[-1]:.6g}")
    legend(top)
    bottom.step(steps, [record.TV for record in history], where="post")
    bottom.set_ylabel("TV")
    bottom.set_xlabel("iteration")
    return figure


def comparison_figure(report: Any) -> Any:
    figure, (panel,) = column([3.4])
    panel.semilogy([pair.milp_time for pair in report.subproblems], ".", label="HiGHS MILP")
    panel.semilogy([pair.dp_time for pair in report.subproblems], ".", label="Bellman DP")
    panel.set_title(f"The same subproblems: the DP is {report.speedup:,.0f} times faster")
    panel.set_xlabel("subproblem")
    panel.set_ylabel("time (s)")
    legend(panel)
    return figure
