"""Why a value from a file is not the number or the time that it looks like, and how to mend it."""

import datetime
import re
from collections.abc import Sequence
from itertools import pairwise
from numbers import Real
from typing import Any

_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
_SERIAL_DAYS = 20_000, 80_000  # a spreadsheet's numbers for the years 1954 to 2119


def describe_text(text: str) -> str:
    """For `text` that stands where a number should."""
    bare = text.strip()
    if re.fullmatch(r"[-+]?[\d.]*\d,[\d,.]*\d", bare, re.ASCII):
        advice = (
            "Tell read_csv what the comma means: decimal=',' if it is the decimal separator, or "
            "thousands=','."
        )
    elif re.fullmatch(_NUMBER, bare, re.ASCII):
        advice = (
            "One cell that is no number makes pandas read its whole column as text; "
            "pd.to_numeric(column) names that cell."
        )
    else:
        advice = "Correct that cell, or convert its column with pd.to_numeric."
    return f"the text {str(text)!r}. {advice}"


def describe_untimed(labels: Sequence[Any]) -> str:
    """What the labels of periods are, if not timestamps. Empty if there is nothing to advise."""
    first = labels[0]
    if isinstance(first, datetime.time):
        return "The labels are times of day; add a date with datetime.combine. "
    if isinstance(first, Real) and _SERIAL_DAYS[0] < float(first) < _SERIAL_DAYS[1]:
        return (
            f"The labels are numbers, such as {first}. If they are a spreadsheet's dates, use "
            "pd.to_datetime(index, unit='D', origin='1899-12-30').round('s'). "
        )
    texts = [label for label in labels if isinstance(label, str)]
    if not texts:
        return ""
    dated = [text for text in texts if re.search(r"\d[-./:]\d", text)]
    strays = [text for text in texts if not re.search(r"\d", text)]
    if 0 < len(strays) < len(dated) + len(labels) - len(texts):
        return (
            f"The labels are text, since {strays[0]!r} is no time. Drop that row, and parse the "
            "others with pd.to_datetime. "
        )
    offsets = set(re.findall(r":\d\d ?([-+]\d\d:?\d\d)$", "\n".join(dated), re.MULTILINE))
    keyword = ", utc=True" if len(offsets) > 1 else ""
    if any(
        re.match(r"\s*(1[3-9]|[23]\d)[-./]\d\d?[-./]|\s*\d\d?\.\d\d?\.", text) for text in dated
    ):
        keyword += ", dayfirst=True"
    return (
        f"The labels are text, such as {str(texts[0])!r}. Parse them with "
        f"pd.to_datetime(index{keyword}). "
    )


def describe_swapped(stamps: Sequence[Any]) -> str:
    """Advice if uneven timestamps become even with day and month exchanged, and else nothing."""
    try:
        walls = [stamp.replace(tzinfo=None) for stamp in stamps]
        swapped = [s.replace(month=s.day, day=s.month) if s.day <= 12 else s for s in walls]
    except (AttributeError, TypeError):
        return ""
    steps, day = {b - a for a, b in pairwise(swapped)}, datetime.timedelta(days=1)
    if len(steps) > 1 or not 0 * day < steps.pop() < day:
        return ""
    return "Day and month look exchanged: parse the dates with dayfirst=True, or give their format."
