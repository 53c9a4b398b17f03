"""How far a series, or a long fit, has got."""

import sys
import time

from tqdm import tqdm

PATIENCE = 2.0  # seconds, within which the work on one frame shows nothing


class Progress:
    """A bar for each stage on a terminal, and a plain line for each tenth in a log."""

    def __init__(self, unit: str = "frame", delay: float = 0.0) -> None:
        self._bar: tqdm | None = None
        self._unit, self._start = unit, time.monotonic() + delay

    def __call__(self, stage: str, done: int, total: int) -> None:
        if time.monotonic() < self._start:
            return
        if not sys.stderr.isatty():
            if done == total or done % max(total // 10, 1) == 0:
                print(f"{stage}: {done} of {total} {self._unit}s", file=sys.stderr, flush=True)
            return
        if self._bar is None:
            self._bar = tqdm(desc=stage, total=total, unit=self._unit)
        self._bar.update(done - self._bar.n)
        if done == total:
            self.close()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None
