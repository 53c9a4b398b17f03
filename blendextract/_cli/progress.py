"""How far a series has got."""

import sys

from tqdm import tqdm


class Progress:
    """A bar for each stage on a terminal, and a plain line for each tenth in a log."""

    def __init__(self) -> None:
        self._bar: tqdm | None = None

    def __call__(self, stage: str, done: int, total: int) -> None:
        if not sys.stderr.isatty():
            if done == total or done % max(total // 10, 1) == 0:
                print(f"{stage}: {done} of {total} frames", file=sys.stderr, flush=True)
            return
        if self._bar is None:
            self._bar = tqdm(desc=stage, total=total, unit="frame")
        self._bar.update(done - self._bar.n)
        if done == total:
            self.close()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None
