"""A progress bar that appears only on long work, and only where someone is watching."""

import functools
import os
import sys
import threading
import time
from typing import Any

from rpkrr._runtime.types import Progress

#: Seconds into a call before progress="auto" shows a bar.
DELAY = 1.5


def _watched() -> bool:
    if "ipykernel" in sys.modules:
        return True
    return sys.stderr is not None and bool(getattr(sys.stderr, "isatty", bool)())


@functools.cache
def _text_bar() -> Any:
    """tqdm's text bar, which a notebook shows without ipywidgets."""
    from tqdm import tqdm

    class TextBar(tqdm):  # type: ignore[misc]
        monitor_interval = 0  # tqdm's monitor is a thread that would outlive the call.

    # tqdm's own lock is multiprocessing's, and to make one fixes the start method.
    TextBar.set_lock(threading.RLock())
    return TextBar


if hasattr(os, "register_at_fork"):  # A child needs a lock that no thread of its parent holds.
    os.register_at_fork(after_in_child=_text_bar.cache_clear)


class Bar:
    """One bar for a whole call; each stage relabels it."""

    def __init__(self, progress: Progress) -> None:
        self._shown, self._if_watched = bool(progress), progress == "auto"
        self._due = time.monotonic() + (DELAY if progress == "auto" else 0.0)
        self._bar: Any = None

    def show(self, label: str, done: int, total: int | None) -> None:
        if not self._shown or not label or time.monotonic() < self._due:
            return
        if self._bar is None and self._if_watched and not _watched():
            self._shown = False
            return
        if self._bar is None:
            self._bar = _text_bar()(desc=label, total=total, initial=done, unit="part", leave=False)
            self._shown = not self._bar.disable  # As under TQDM_DISABLE; such a bar has no label.
        elif (self._bar.desc, self._bar.total) != (label, total) or done < self._bar.n:
            self._bar.set_description_str(label, refresh=False)
            self._bar.total = total
            self._bar.reset()
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        self._shown = False
        if self._bar is not None:
            self._bar.close()
            self._bar = None
