"""Signs of life for people, and silence for logs and pipes."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from .threads import start_thread

_QUIET_SECONDS = 3.0  # nobody wonders about a shorter solve
_SECONDS_BETWEEN_UPDATES = 0.25


def _is_watched() -> bool:
    with suppress(Exception):  # a host may have put anything there, or have closed it
        return bool(sys.stderr.isatty()) or "ipykernel" in sys.modules
    return False


def tell(line: str) -> None:
    """Print a line above any bar."""
    if _is_watched():
        from tqdm import tqdm

        tqdm.write(line, sys.stderr)


@contextmanager
def progress_bar(unit: str, total: int | None) -> Iterator[Callable[[], object]]:
    """Give a function to call after each finished item."""
    if not _is_watched():
        yield lambda: None
        return
    from tqdm import tqdm

    with tqdm(total=total, desc=unit, unit="", leave=False) as bar:
        yield bar.update


@contextmanager
def status_line() -> Iterator[Callable[[str, float | None, float | None], None]]:
    """Give ``show(phase, J, gap)``. The line appears after a few seconds, and is gone at the end.

    A thread draws it, so it appears and its time runs on even within one long call.
    """
    state: tuple[str, float | None, float | None] = "solving", None, None
    ended = threading.Event()

    def show(phase: str, objective: float | None, gap: float | None) -> None:
        nonlocal state
        state = phase, objective, gap

    def draw() -> None:
        from tqdm import tqdm

        form = "{desc} [{elapsed}]"
        with tqdm(bar_format=form, leave=False, delay=_QUIET_SECONDS, miniters=0) as line:
            while not ended.wait(_SECONDS_BETWEEN_UPDATES):
                line.set_description_str(_describe(*state), refresh=False)
                line.update()

    painter = start_thread(draw) if _is_watched() else None
    try:
        yield show
    finally:
        ended.set()
        if painter:
            painter.join()


def _describe(phase: str, objective: float | None, gap: float | None) -> str:
    def is_known(figure: float | None) -> bool:
        return figure is not None and abs(figure) < float("inf")

    best = f"best J = {objective:.8g}" if is_known(objective) else "no feasible schedule yet"
    return f"{phase}: {best}" + (f", gap {gap:.2%}" if is_known(gap) else "")
