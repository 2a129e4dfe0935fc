"""Data that carries labels: periods, timestamps, and tables by label. pandas is never imported."""

import datetime
import logging
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from itertools import islice, pairwise
from typing import Any

import numpy as np

from ..problem.sizes import MAX_CELLS
from ..runtime.compiled import Floats, Ints
from .misread import describe_swapped, describe_untimed
from .quantities import seconds

logger = logging.getLogger(__name__)

# pyomo.dae rounds time points to this many decimals.
_POINT_DECIMALS = 6
# A missing row at least doubles a step. Months, and days on which the clocks change, differ less.
_GAP_RATIO = 1.5
_GAPS_SHOWN = 3
_NIGHT = (23, 0, 1, 2, 3, None)  # the hours that a change of the clocks repeats somewhere
_MONTH = 27 * 86400.0  # seconds, at the least


def is_pandas(given: Any, kind: str) -> bool:
    """Whether `given` is of the pandas class `kind`."""
    return isinstance(given, getattr(sys.modules.get("pandas"), kind, ()))


def as_dict(series: Any, what: str) -> dict[Any, Any]:
    _require_distinct(series.index, what)
    return dict(series.items())


def listed(given: Iterable[Any], most: int, what: str) -> list[Any]:
    """The members of `given`, which is not read far if it has too many."""
    members = [] if isinstance(given, range) and given[most:] else list(islice(given, most + 1))
    if len(members) > most or (isinstance(given, range) and given and not members):
        raise ValueError(f"{what} has more than {most:,} members, which is the limit. Use fewer.")
    return members


def period_labels(time: Any) -> list[Any]:
    """The labels in a list, a range or a pandas index."""
    is_unordered = isinstance(time, Set) and not isinstance(time, type({}.keys()))
    is_table = hasattr(time, "items") or getattr(time, "ndim", 1) != 1
    if is_unordered or is_table or isinstance(time, str | bytes) or not isinstance(time, Iterable):
        raise ValueError(
            "time must be a ContinuousSet, an ordered Set or RangeSet of the model, a list, a "
            f"range or a pandas index, not a {type(time).__name__}."
        )
    labels = listed(time, MAX_CELLS, "time")
    if isinstance(time, np.ndarray) and time.dtype.kind not in "mM":
        labels = time.tolist()
    if not labels:
        raise ValueError("time is empty; give at least one period.")
    _require_distinct(labels, "time")
    if is_timestamp(labels[0]):
        elapsed_at(labels)
    return labels


def require_present(labels: Iterable[Any], what: str) -> None:
    """Refuse None, NaN and NaT, which is what pandas makes of the label of an empty row."""
    if places := [place for place, label in enumerate(labels) if _is_missing(label)]:
        count = f"{len(places)} missing labels" if places[1:] else "a missing label"
        raise ValueError(
            f"{what} has {count} (None, NaN or NaT), first at position {places[0]}. Empty rows of "
            "a file read so, as does a row of units. Drop them: table[table.index.notna()]."
        )


def _is_missing(label: Any) -> bool:
    if isinstance(label, tuple):
        return any(map(_is_missing, label))
    label = _plain(label)
    return label is None or (label != label) is not False


def is_timestamp(label: Any) -> bool:
    kinds = datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64
    return isinstance(beginning(label), kinds)


def beginning(label: Any) -> Any:
    """Of a Period or an Interval of pandas. Any other label is its own."""
    if is_pandas(label, "Period"):
        return label.start_time
    return label.left if is_pandas(label, "Interval") else label


def elapsed_at(stamps: Sequence[Any], what: str = "time") -> Floats:
    """The seconds from the first timestamp to each, whatever the clocks on the wall do."""
    try:
        first = _instant(stamps[0])
        if is_pandas(stamps[0], "Timestamp") and _are_alike(stamps):
            times = np.array([stamp.asm8 for stamp in stamps])  # in UTC, and far quicker
            elapsed = (times - times[0]) / np.timedelta64(1, "s")
        else:
            elapsed = np.array([seconds(_instant(stamp) - first, what) for stamp in stamps])
    except (TypeError, AttributeError):
        stray = next((f", such as {s!r}" for s in stamps if not is_timestamp(s)), "")
        raise ValueError(
            f"{what} mixes timestamps with other labels{stray}. Use one kind."
        ) from None
    if not np.all(np.diff(elapsed) > 0):
        place = int(np.argmin(np.diff(elapsed) > 0))
        require_present(stamps, what)
        advice = describe_swapped(stamps) or "Sort it."
        raise ValueError(f"{what} has {stamps[place + 1]} after {stamps[place]}. {advice}")
    return elapsed


def _are_alike(stamps: Sequence[Any]) -> bool:
    return len({(type(stamp), stamp.tzinfo is None) for stamp in stamps}) == 1


def period_edges(labels: Sequence[Any]) -> Floats | None:
    """The elapsed seconds at each edge, if the periods are labelled by timestamps.

    A period lasts until the next label, and the last as long as the one before it, unless it is
    an Interval, which has its own end.
    """
    if is_pandas(labels[-1] if labels else None, "Interval") and is_timestamp(labels[0]):
        return elapsed_at([*labels, labels[-1].right])
    if len(labels) < 2 or not is_timestamp(labels[0]):
        return None
    starts = elapsed_at(labels)
    return np.append(starts, 2 * starts[-1] - starts[-2])


def warn_of_gaps(labels: Sequence[Any], name: str) -> None:
    """Name the periods that are much longer than those on both sides, as after a missing row."""
    if len(labels) < 4 or not is_timestamp(labels[0]):
        return
    try:
        steps = np.diff(elapsed_at(labels))
    except ValueError:  # the labels of a Pyomo set need not be times in order
        return
    if steps.max() > _MONTH > steps.min() and (advice := describe_swapped(labels)):
        logger.warning("%s: time jumps by months. %s", name, advice)
        return
    if is_pandas(labels[0], "Interval"):
        gaps: Ints = np.flatnonzero([a.right != b.left for a, b in pairwise(labels)])
    else:
        gaps = _long_steps(steps)
    spacing = np.unique(np.diff(gaps))
    is_regular = len(gaps) > 2 and len(spacing) == 1 and len(steps) <= (len(gaps) + 1) * spacing[0]
    if len(gaps) and not is_regular:  # nights and weekends that are left out recur
        shown = "; ".join(f"from {labels[gap]} to {labels[gap + 1]}" for gap in gaps[:_GAPS_SHOWN])
        logger.warning(
            "%s: time has %d gap(s): %s. A period lasts until the next timestamp, and a rule that "
            "is given as a timedelta counts all of it. If rows are missing, fill them in.",
            name,
            len(gaps),
            shown,
        )


def _long_steps(steps: Floats) -> Ints:
    padded = np.pad(steps, 2, mode="reflect")
    before, after = np.minimum(padded[:-4], padded[1:-3]), np.minimum(padded[3:-1], padded[4:])
    is_gap = steps >= _GAP_RATIO * np.maximum(before, after)
    # Steps that grow toward an end of the horizon do so on purpose.
    is_gap[:2] &= steps[:2] > steps[[1, 0]]
    is_gap[-2:] &= steps[-2:] > steps[[-1, -2]]
    is_gap[[0, -1]] &= steps[[1, -2]] == steps[[2, -3]]
    return np.flatnonzero(is_gap)


def in_order(values: Any, labels: Sequence[Any] | None, what: str) -> Any:
    """The entries of a Series, a DataFrame or a dict at `labels`. Other sequences are in order."""
    if isinstance(values, Iterator):
        return listed(values, MAX_CELLS, what)
    if is_pandas(values, "DataFrame") and set(values.columns) == set(range(values.shape[1])):
        values = values.sort_index(axis=1)
    if labels is None or not (isinstance(values, Mapping) or hasattr(values, "iloc")):
        return values
    if isinstance(values, Mapping):
        keys, entries = list(values), list(values.values())
    else:
        keys, entries = list(values.index), values.to_numpy().tolist()
        _require_distinct(keys, what)
    entry_at = dict(zip(map(_key, keys), entries, strict=True))
    entry_at.update(zip(keys, entries, strict=True))
    try:
        return [entry_at[label if label in entry_at else _key(label)] for label in labels]
    except KeyError:
        missing = next(label for label in labels if _key(label) not in entry_at)
        is_unparsed = is_timestamp(missing) and any(isinstance(key, str) for key in keys)
        raise ValueError(
            f"{what} is read by its labels, and has none for {missing}. "
            f"{describe_untimed(keys) if is_unparsed else ''}Index it by the time set, "
            "or pass a plain array to go by position."
        ) from None


def _key(label: Any) -> Any:
    """One spelling for labels that mean the same, but that Python may hash differently."""
    if isinstance(label, float):
        return round(label, _POINT_DECIMALS)
    if isinstance(label, np.datetime64 | np.timedelta64):
        return label.astype(f"{label.dtype.kind}8[us]").item()
    return _instant(label) if isinstance(label, datetime.datetime) else label


def wall_clock(stamp: Any) -> Any:
    """A timestamp as a datetime in its own zone. None for a timedelta, which has no calendar."""
    stamp = beginning(stamp)
    if isinstance(stamp, np.datetime64):
        return stamp.astype("M8[us]").item()
    if isinstance(stamp, datetime.date) and not isinstance(stamp, datetime.datetime):
        return datetime.datetime.combine(stamp, datetime.time())
    return stamp if isinstance(stamp, datetime.datetime) else None


def _plain(label: Any) -> Any:
    return label.item() if isinstance(label, np.generic) else label


def _instant(stamp: Any) -> Any:
    """A timestamp whose differences are elapsed time. Within one zone, Python's are not."""
    stamp = beginning(stamp)
    if isinstance(stamp, np.datetime64) and np.datetime_data(stamp.dtype)[0] in ("Y", "M"):
        return stamp.astype("M8[D]")
    return stamp.astimezone(datetime.timezone.utc) if getattr(stamp, "tzinfo", None) else stamp


def _require_distinct(labels: Any, what: str) -> None:
    try:
        is_distinct = len(set(labels)) == len(labels)
    except TypeError:
        raise ValueError(f"{what} needs labels such as numbers, strings or timestamps.") from None
    require_present(labels, what)
    if not is_distinct:
        ((label, _),) = Counter(labels).most_common(1)
        advice = " Drop the row that is repeated."
        if is_timestamp(label) and getattr(label, "hour", None) in _NIGHT:
            advice += " Where the clocks go back, use UTC or a pandas index with a time zone."
        raise ValueError(f"{what} has the label {label} twice.{advice}")
