"""The one display of progress. It appears by itself for long work in a terminal or a notebook.

A public call is a *task*. Any code below it may say what it is doing, without being handed
anything. A thread draws the display, so its clock also runs while another library has the floor.
"""

import os
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

#: Setting this environment variable to 0 turns the display off.
SWITCH = "OPTDETECT_PROGRESS"
_PATIENCE, _REFRESH = 3.0, 0.25  # Seconds.
_WITH_BAR = "{desc}: {percentage:3.0f}%|{bar:20}| {elapsed}{postfix}"
_WITHOUT_BAR = "{desc}: {elapsed}{postfix}"

_Item = TypeVar("_Item")
_Arguments = ParamSpec("_Arguments")


class _Display(threading.Thread):
    def __init__(self, title: str, is_asked_for: bool) -> None:
        super().__init__(daemon=True)
        self._title, self._is_asked_for = title, is_asked_for
        self._start_time = time.time()
        self.is_over = threading.Event()
        #: What is being done, and the share of that which is done, if that is known.
        self.state: tuple[str, float | None] = "", None

    def run(self) -> None:
        if not self._is_asked_for and self.is_over.wait(_PATIENCE):
            return
        from tqdm import tqdm

        keeps = self._is_asked_for
        with tqdm(total=1, desc=self._title, bar_format=_WITHOUT_BAR, leave=keeps) as bar:
            bar.start_t = self._start_time
            is_over = False
            while not is_over:
                is_over = self.is_over.wait(_REFRESH)
                text, share = self.state
                bar.bar_format, bar.n = _WITHOUT_BAR if share is None else _WITH_BAR, share or 0
                bar.set_postfix_str(text)


_display: ContextVar[_Display | None] = ContextVar("display", default=None)


@contextmanager
def task(title: str, *, at_once: bool = False) -> Iterator[None]:
    """Show the work inside, unless an outer task does. With `at_once`, show it in any case."""
    if _display.get() is not None or not (at_once or _is_watched()):
        yield
        return
    display = _Display(title, at_once)
    token = _display.set(display)
    display.start()
    try:
        yield
    finally:
        _display.reset(token)
        display.is_over.set()
        display.join()


def shown(title: str) -> Callable[[Callable[_Arguments, _Item]], Callable[_Arguments, _Item]]:
    """Make a function a `task`."""

    def decorated(function: Callable[_Arguments, _Item]) -> Callable[_Arguments, _Item]:
        @wraps(function)
        def as_task(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Item:
            with task(title):
                return function(*arguments, **options)

        return as_task

    return decorated


def say(text: str, share: float | None = None) -> None:
    """Tell the display what is being done, and perhaps the share of it that is finished."""
    display = _display.get()
    if display is not None:
        display.state = text, share


def counted(items: Collection[_Item], text: str) -> Iterator[_Item]:
    """The items, while the display counts them."""
    for index, item in enumerate(items):
        say(f"{text} {index + 1:,} of {len(items):,}", index / len(items))
        yield item
    say("")


def _is_watched() -> bool:
    if os.environ.get(SWITCH) == "0" or sys.stderr is None:
        return False
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return is_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
