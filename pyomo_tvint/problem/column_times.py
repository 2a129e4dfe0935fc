"""Where in time the variables of a model lie."""

from typing import NamedTuple

from ..runtime.compiled import Bools, Floats, Ints


class ColumnTimes(NamedTuple):
    """What the indices of the columns say about time.

    Attributes
    ----------
    order, starts
        The time of each column, or -inf, and the time at which each cell starts.
    series
        Columns that differ only in time share one.
    family
        Series of one name and one role share one.
    is_carried
        Whether an equality reads the column's series at two times, as it does a state's.
    """

    order: Floats
    starts: Floats
    series: Ints
    family: Ints
    is_carried: Bools
