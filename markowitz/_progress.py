"""A progress bar, where someone is watching."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

_FORM = "{desc} {percentage:3.0f}% |{bar}| {elapsed}, {remaining} left"


class _Bar(tqdm):  # type: ignore[type-arg]
    """tqdm's own would leave a thread running, and fix multiprocessing's start method."""

    monitor_interval = 0


_Bar.set_lock(threading.RLock())


@contextmanager
def progress_bar(label: str, shown: bool | None = None) -> Iterator[Callable[[float], None]]:
    """By default, in a terminal or a notebook."""
    if shown is None:
        shown = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    with _Bar(total=1.0, desc=label, bar_format=_FORM, disable=not shown, leave=False) as bar:

        def report(share: float) -> None:
            bar.update(min(share, 1.0) - bar.n)

        yield report
