"""Keep the linear algebra to one thread while a fit runs.

Its matrices are small, so more threads only wait on each other, and on those of other workers.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


class _Fits:
    """The thread limit is process-wide, so the first fit sets it and the last one lifts it."""

    lock = threading.Lock()
    running = 0
    limit: Any = None


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    with _Fits.lock:
        if not _Fits.running:
            _Fits.limit = _controller().limit(limits=1, user_api="blas")
        _Fits.running += 1
    try:
        yield
    finally:
        with _Fits.lock:
            _Fits.running -= 1
            if not _Fits.running:
                _Fits.limit.restore_original_limits()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: setattr(_Fits, "lock", threading.Lock()))
