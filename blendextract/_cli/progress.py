"""Show how far a series, or a long fit, has got."""

import sys
import time

from tqdm import tqdm

PATIENCE = 2.0  # A terminal shows no bar for one frame until so many seconds have passed.
_LOG_INTERVAL = 30.0  # A log gets at most one line in so many seconds.


class Progress:
    """A callback that reports progress on the standard error stream.

    A terminal gets a bar for each stage, once `delay` seconds have passed. A log or a pipe keeps
    every line, so it gets nothing from a short run, and a line now and then from a long one.
    """

    def __init__(self, unit: str = "frame", delay: float = 0.0) -> None:
        now = time.monotonic()
        self._bar: tqdm | None = None
        self._unit, self._first_bar, self._next_line = unit, now + delay, now + _LOG_INTERVAL

    def __call__(self, stage: str, done: int, total: int) -> None:
        now = time.monotonic()
        if sys.stderr.isatty():
            if now >= self._first_bar:
                self._advance_bar(stage, done, total)
        elif now >= self._next_line:
            print(f"{stage}: {done} of {total} {self._unit}s", file=sys.stderr, flush=True)
            self._next_line = now + _LOG_INTERVAL

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None

    def _advance_bar(self, stage: str, done: int, total: int) -> None:
        if self._bar is None:
            self._bar = tqdm(desc=stage, total=total, unit=self._unit)
        self._bar.update(done - self._bar.n)
        if done == total:
            self.close()
