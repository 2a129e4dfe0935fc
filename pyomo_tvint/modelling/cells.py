"""How the points of a Pyomo time set make up the cells of a control."""

from typing import Any, NamedTuple

import numpy as np
from pyomo.dae import ContinuousSet

from ..runtime.compiled import Floats, Ints


class Cells(NamedTuple):
    """Point p of `points` takes the value of cell ``of_point[p]``.

    The value of cell i is read at ``acting[i]``, a point whose control acts on that element.
    `starts` and `ends` are in the user's terms: times, or the labels of periods.
    """

    points: list[Any]
    of_point: Ints
    acting: list[Any]
    edges: Floats
    starts: list[Any]
    ends: list[Any]


def each_point(time: Any) -> Cells:
    """With a cell of length 1 for each point."""
    points = list(time)
    edges = np.arange(len(points) + 1.0)
    return Cells(points, np.arange(len(points)), points, edges, points, points)


def cells_of(time: Any) -> Cells:
    if not isinstance(time, ContinuousSet):
        return each_point(time)
    points = list(time)
    scheme = time.get_discretization_info().get("scheme", "")
    boundaries = time.get_finite_elements() if scheme.startswith("LAGRANGE") else points
    edges = np.array(boundaries, float)
    # Implicit Euler and Radau use the right end of an element. The spare end joins its neighbour.
    right_closed = scheme.startswith(("BACKWARD", "LAGRANGE-RADAU"))
    of_point = np.searchsorted(edges, points, "left" if right_closed else "right") - 1
    acting = boundaries[1:] if right_closed else boundaries[:-1]
    if scheme == "LAGRANGE-LEGENDRE":
        acting = [points[place + 1] for place in np.searchsorted(points, acting)]
    of_point = of_point.clip(0, len(edges) - 2)
    return Cells(points, of_point, acting, edges, boundaries[:-1], boundaries[1:])


def is_discretized(time: Any) -> bool:
    """A ContinuousSet counts once a transformation, or the user, has given it inner points."""
    return (
        not isinstance(time, ContinuousSet)
        or len(time) > 2
        or "scheme" in time.get_discretization_info()
    )
