"""Worker processes that end with the command, however it ends."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager


@contextmanager
def worker_pool(jobs: int) -> Iterator[Executor | None]:
    """Yield a pool of `jobs` processes, or None for one job, which runs in this process."""
    if jobs == 1:
        yield None
        return
    pool = ProcessPoolExecutor(jobs, initializer=_follow_parent)
    try:
        yield pool
    finally:
        # Each worker ends its present frame. If one were killed while it sent a result, the pool
        # would wait for the rest of that result for ever.
        pool.shutdown(cancel_futures=True)


def _follow_parent() -> None:
    """Set up a worker to leave Ctrl-C to its parent, and to exit when the parent does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """Exit when the parent process ends, since one that is killed cannot stop its workers."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
