"""Handle signals for the length of a block."""

import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any


@contextmanager
def handling(handlers: Mapping[int, Any]) -> Iterator[None]:
    is_main = threading.current_thread() is threading.main_thread()  # no other may set them
    before = {number: signal.signal(number, handler) for number, handler in handlers.items() if is_main}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


@contextmanager
def finishing_first() -> Iterator[None]:
    """SIGTERM and Ctrl-C take effect only once the block has ended."""
    noted: list[int] = []
    with handling(dict.fromkeys((signal.SIGTERM, signal.SIGINT), lambda number, _: noted.append(number))):
        yield
    for number in noted[:1]:
        signal.raise_signal(number)
