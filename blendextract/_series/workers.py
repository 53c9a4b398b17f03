"""Run tasks in this process or on an executor, with a limit on how many are pending at a time."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any


def completed(
    task: Callable[..., Any],
    arguments: Iterable[tuple[int, tuple[Any, ...]]],
    executor: Executor | None,
    in_flight: int,
) -> Iterator[tuple[int, Any]]:
    """Yield each index with its task's result, in the order in which they finish."""
    if executor is None:
        yield from ((index, task(*given)) for index, given in arguments)
        return
    pending: dict[Future, int] = {}

    def finished(timeout: float | None) -> Iterator[tuple[int, Any]]:
        for future in wait(pending, timeout, FIRST_COMPLETED).done:
            yield pending.pop(future), future.result()

    try:
        for index, given in arguments:
            pending[executor.submit(task, *given)] = index
            yield from finished(None if len(pending) >= in_flight else 0)
        while pending:
            yield from finished(None)
    finally:
        for future in pending:
            future.cancel()
