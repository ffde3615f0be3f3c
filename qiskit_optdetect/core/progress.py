"""The one display of progress. It appears by itself for long work in a terminal or a notebook.

A public call is a *task*. Any code below it may say what it is doing, without being handed an
object for that. A thread draws the display, so its clock keeps running while another library is
computing.
"""

import os
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from typing import TYPE_CHECKING, NoReturn, ParamSpec, TypeVar

if TYPE_CHECKING:
    from tqdm import tqdm

#: Setting this environment variable to 0 turns the display off.
SWITCH = "OPTDETECT_PROGRESS"
_PATIENCE, _REFRESH = 3.0, 0.25  # Seconds.
_WITH_BAR = "{desc}: {percentage:3.0f}%|{bar:20}| {elapsed}{postfix}"
_WITHOUT_BAR = "{desc}: {elapsed}{postfix}"

_Item = TypeVar("_Item")
_Arguments = ParamSpec("_Arguments")


@cache
def _bar_class() -> "type[tqdm[NoReturn]]":
    """tqdm with a lock for threads. Its own lock would fix the start method of multiprocessing."""
    from tqdm import tqdm

    bar: type[tqdm[NoReturn]] = type("Bar", (tqdm,), {})
    bar.set_lock(threading.RLock())
    return bar


class _Display:
    def __init__(self, title: str, is_asked_for: bool) -> None:
        self._title, self._is_asked_for = title, is_asked_for
        self._start_time = time.time()
        self._bar: tqdm[NoReturn] | None = None
        #: What is being done, and the share of that which is done, if that is known.
        self.state: tuple[str, float | None] = "", None

    def draw(self) -> None:
        if not self._is_asked_for and time.time() - self._start_time < _PATIENCE:
            return
        if self._bar is None:
            self._bar = _bar_class()(
                total=1,
                desc=self._title,
                bar_format=_WITHOUT_BAR,
                leave=self._is_asked_for,
                # A notebook paints standard error red, even after the bar has been erased.
                file=sys.stdout if _is_notebook() else sys.stderr,
            )
            self._bar.start_t = self._start_time
        text, share = self.state
        self._bar.bar_format = _WITHOUT_BAR if share is None else _WITH_BAR
        self._bar.n = share or 0
        self._bar.set_postfix_str(text)

    def close(self) -> None:
        if self._is_asked_for:
            self.draw()
        if self._bar is not None:
            self._bar.close()


class _Painter:
    """One thread for all displays, because starting one takes longer than a small solve.

    A notebook shows a thread's output in the cell that started it, so each cell gets its own.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock = threading.Lock()
        #: The displays of each cell that has a running thread. Outside a notebook the key is None.
        self._displays: dict[str | None, set[_Display]] = {}

    def add(self, display: _Display) -> None:
        cell = getattr(sys.stderr, "parent_header", {}).get("msg_id")
        with self._lock:
            if cell not in self._displays:
                threading.Thread(target=self._run, args=(cell,), daemon=True).start()
            self._displays.setdefault(cell, set()).add(display)

    def remove(self, display: _Display) -> None:
        with self._lock:
            for displays in self._displays.values():
                displays.discard(display)
        display.close()

    def _run(self, cell: str | None) -> None:
        while True:
            time.sleep(_REFRESH)
            with self._lock:
                displays = self._displays.pop(cell)  # If drawing fails, they are not put back.
                if not displays:
                    return
                for display in displays:
                    display.draw()
                self._displays[cell] = displays


_painter = _Painter()
if hasattr(os, "register_at_fork"):  # A forked process has no thread, and perhaps a held lock.
    os.register_at_fork(after_in_child=_painter.reset)
_display: ContextVar[_Display | None] = ContextVar("display", default=None)


@contextmanager
def task(title: str, *, at_once: bool = False) -> Iterator[None]:
    """Show the progress of the enclosed work, unless an outer task is already doing so.

    With `at_once`, the display appears immediately, and also when the output is no terminal.
    """
    if _display.get() is not None or not (at_once or _is_watched()):
        yield
        return
    display = _Display(title, at_once)
    token = _display.set(display)
    try:
        _painter.add(display)
        yield
    finally:
        _display.reset(token)
        _painter.remove(display)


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
    """Whether the output goes to a terminal or a notebook, and the display is not switched off."""
    if os.environ.get(SWITCH) == "0" or sys.stderr is None:
        return False
    return _is_notebook() or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


def _is_notebook() -> bool:
    return type(sys.stderr).__module__.startswith("ipykernel")
