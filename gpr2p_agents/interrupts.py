"""Makes Ctrl-C arrive as `KeyboardInterrupt`, whatever code it lands in.

Numba calls back into Python to type arguments and to build results, and reports an exception from
there as `TypeError` or `SystemError`, or drops it. So does Python itself, within a finaliser.
"""

import signal
import threading
from types import FrameType
from typing import Any, Self


class Interrupts:
    """A context. The handler that was in place still decides what a press means."""

    def __init__(self) -> None:
        self._previous: Any = None
        self._is_pressed = False

    def __enter__(self) -> Self:
        self._previous, self._is_pressed = None, False
        if threading.current_thread() is threading.main_thread():
            previous = signal.getsignal(signal.SIGINT)
            if callable(previous):
                self._previous = previous
                signal.signal(signal.SIGINT, self._handle)
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if self._previous is not None and signal.getsignal(signal.SIGINT) == self._handle:
            signal.signal(signal.SIGINT, self._previous)
        is_pressed, self._is_pressed = self._is_pressed, False
        if is_pressed and not isinstance(error, KeyboardInterrupt):
            raise KeyboardInterrupt from None

    def check(self) -> None:
        """Raise again a press that was dropped, without waiting for the context's end."""
        if self._is_pressed:
            raise KeyboardInterrupt

    def _handle(self, number: int, frame: FrameType | None) -> None:
        signal.signal(signal.SIGINT, self._previous)  # The press may land in `__exit__` itself.
        try:
            self._previous(number, frame)
        except KeyboardInterrupt:
            self._is_pressed = True
            raise
        if signal.getsignal(signal.SIGINT) == self._previous:
            signal.signal(signal.SIGINT, self._handle)
