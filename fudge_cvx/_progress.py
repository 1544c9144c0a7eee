"""Progress bars on standard error."""

import sys
import time
from collections.abc import Iterable, Iterator
from importlib.util import find_spec
from typing import TypeVar

Item = TypeVar("Item")


def track(items: Iterable[Item], what: str, total: int | None, show: bool | None) -> Iterator[Item]:
    """Yield the items. By default, a bar appears in a terminal or notebook after a second."""
    in_notebook = "ipykernel" in sys.modules and find_spec("ipywidgets") is not None
    if show is False or not (show or sys.stderr.isatty() or in_notebook):
        yield from items
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True, force_jupyter=in_notebook)
    bar = Progress(console=console, transient=not show, redirect_stdout=False)
    task, due = bar.add_task(what, total=total), time.monotonic() + (0 if show else 1)
    try:
        for item in items:
            if time.monotonic() >= due:
                bar.start()
            yield item
            bar.advance(task)
    finally:
        if bar.live.is_started:
            bar.stop()
