"""A model's values as a pandas table."""

from contextlib import suppress
from typing import Any

import numpy as np

from .traces import traces_of


def to_frame(model: Any) -> Any:
    """The values that a model holds, as a pandas ``DataFrame``.

    It has a row for each point of the controls' time sets, under the user's labels. The controls
    come first, named after their blocks; then each variable that is indexed by time, named without
    its time index, such as ``level`` or ``site[north].flow[in]``. A missing value is NaN. In a
    model without a block, the controls are the series of integers that the solver finds. The
    steps of an oemof.solph model go by their timestamps.
    """
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("to_frame needs pandas: pip install pandas") from error
    schedules, others = traces_of(model, list)
    controls = [trace for schedule in schedules for trace in schedule.traces]
    labels = list(dict.fromkeys(label for trace in controls for label in trace.labels))
    if len(labels) > len(controls[0].labels):
        with suppress(TypeError):  # labels that cannot be compared stay in the order of their sets
            labels = sorted(labels)
    row_of = {label: row for row, label in enumerate(labels)}

    columns = {}
    for trace in controls + others:
        column = np.full(len(labels) + 1, np.nan)  # the last entry takes what has no row
        column[[row_of.get(label, -1) for label in trace.labels]] = trace.values
        columns[trace.name] = column[:-1]
    for trace in controls:
        if np.all(columns[trace.name] % 1 == 0):
            columns[trace.name] = columns[trace.name].astype(np.int64)
    index = pd.Index(labels)
    names = getattr(schedules[0].time.parent_block(), "_period_names", ())
    return pd.DataFrame(columns, index.set_names(names) if len(names) == index.nlevels else index)
