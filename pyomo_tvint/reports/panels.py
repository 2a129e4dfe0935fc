"""What all figures share: a column of panels, and legends beside them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..runtime.compiled import Floats

# Inches.
_WIDTH = 9.0
_MARGIN = 0.7
LINE_HEIGHT = 0.19  # of small text


def require_matplotlib() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need Matplotlib: pip install matplotlib") from error
    return pyplot


def column(heights: Sequence[float]) -> tuple[Any, list[Any]]:
    """A figure whose panels have these heights in inches, and one horizontal axis."""
    figure, axes = require_matplotlib().subplots(
        len(heights),
        sharex=True,
        squeeze=False,
        figsize=(_WIDTH, _MARGIN + sum(heights)),
        height_ratios=heights,
        layout="constrained",
    )
    for panel in axes[:, 0]:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, list(axes[:, 0])


def overlapping(edges: Floats, low: float, high: float) -> slice:
    """The cells between `edges` that reach into the range from `low` to `high`."""
    first = max(0, int(np.searchsorted(edges, low, "right")) - 1)
    return slice(first, max(first, min(len(edges) - 1, int(np.searchsorted(edges, high)))))


def legend(panel: Any) -> None:
    if panel.get_legend_handles_labels()[1]:
        panel.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
