"""Run the stages of a series: fit the first frame, fit every frame roughly, pool, and extract."""

import hashlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from .._numerics.base.inputs import Source
from .._numerics.tracing.tracer import NoStarError
from .._reading.frame import Frame
from .._warnings import Notice
from .checkpoint import Checkpoint, fingerprint
from .digest import Digest
from .frame_fits import Learnt
from .pooling import SCATTER_SAMPLE, pool
from .reading import FrameFile, Reading
from .storage import Spool
from .tasks import Aligned, Plan, align, extract, failure_of, make_plan
from .times import Timing
from .workers import completed

MOST_FRAMES = 100_000
_MOST_TRIED = 10  # give up after this many readable frames in which no star is found
_FILES_IN_FLIGHT, _IMAGES_IN_FLIGHT = 128, 16
_IMAGE_BUDGET = 2**30  # bytes: by default, the frames' images are kept only if they need less
_BYTES_PER_PIXEL = 16


class Frames:
    """The frames of a series, each of which is read twice.

    An iterator can be consumed only once, so the images that it gives are kept in a scratch file.
    """

    def __init__(
        self, given: Iterable[Any], reading: Reading, solutions: Sequence[Any] = ()
    ) -> None:
        """`solutions` holds each frame's wavelength solution, or is empty if they share one."""
        self.names: list[str] = []
        self.failures: dict[int, Notice] = {}
        self._held: dict[int, Frame | FrameFile] = {}
        self._spool, paths = Spool(), 0
        for index, item in enumerate(given):
            if index == MOST_FRAMES:
                raise ValueError(f"A series may have {MOST_FRAMES:,} frames; split this one.")
            self.names.append(f"frame {index}")
            try:
                prepared = reading.prepare(item, *solutions[index : index + 1])
            except ValueError as error:
                self.failures[index] = failure_of(error)
                continue
            path = prepared.file if isinstance(prepared, FrameFile) else None
            if isinstance(path, Path):
                self.names[index] = str(item if isinstance(item, str | os.PathLike) else path)
                paths += 1
            if isinstance(path, Path) or isinstance(given, list | tuple | np.ndarray):
                self._held[index] = prepared
            else:
                self._spool.keep(index, prepared)
        self.all_files = paths == len(self.names)
        if solutions and len(solutions) != len(self.names):
            raise ValueError(
                f"spectral_axis lists {len(solutions)} solutions, but there are {len(self.names)} "
                "frames. Give one for each, or one array for all."
            )

    def usable(self) -> list[int]:
        return [index for index in range(len(self.names)) if index not in self.failures]

    def __getitem__(self, index: int) -> Frame | FrameFile:
        return self._held[index] if index in self._held else self._spool.load(index)


@dataclass
class Passes:
    """Runs the stages over all frames, and holds their results."""

    frames: Frames
    executor: Executor | None
    checkpoint: Checkpoint | None
    progress: Callable[[str, int, int], object]
    timings: dict[int, Timing] = field(default_factory=dict)
    digests: dict[int, Digest] = field(default_factory=dict)
    repeats: dict[int, int] = field(
        default_factory=dict
    )  # maps each duplicate frame to the first with the same pixels and time
    results: Spool = field(default_factory=Spool)
    _rough_fits: Spool = field(default_factory=Spool)
    _keys: dict[int, str] = field(default_factory=dict)

    def fit_first(
        self, reading: Reading, sources: list[Source], options: Mapping[str, Any]
    ) -> tuple[int, Plan]:
        """Fit the first frame that can be fitted, at the positions given."""
        reasons, tried = dict(self.frames.failures), 0
        for index in self.frames.usable():
            try:
                return index, make_plan(self.frames[index], reading, sources, options)
            except (OSError, ValueError) as error:
                reasons[index] = failure_of(error)
                tried += isinstance(error, NoStarError)
                if tried == _MOST_TRIED:
                    break
        if not reasons:
            raise ValueError("Give at least one frame.")
        first = min(reasons)
        raise ValueError(
            f"No frame can be used. In {self.frames.names[first]}: {reasons[first].text}"
        )

    def align(self, plan: Plan, first: int, context: Sequence[Any]) -> Learnt | None:
        """Align and roughly fit every frame, and pool those fits into priors.

        `context` holds every other input that the fits depend on, for the checkpoint's hash. This
        returns None if the `first` frame is the only one, since there is then nothing to pool.
        """
        store = self.checkpoint
        if store:
            shared = fingerprint(*context)
            self._keys = {i: fingerprint(shared, self.frames[i]) for i in self.frames.usable()}
        load = store.load_aligned if store else None
        save = store.save_aligned if store else None
        aligned: Aligned
        marks = {}
        for index, aligned in self._run("aligning", align, lambda i: (plan,), load, save):
            self.timings[index] = aligned.timing
            if aligned.rough:
                self._rough_fits.keep(index, aligned.rough)
                marks[index] = hashlib.sha256(
                    np.r_[aligned.rough.chi2.pull, aligned.timing.mjd]
                ).digest()
            elif aligned.failure:
                self.frames.failures[index] = aligned.failure
        originals = {marks[index]: index for index in reversed(self._require_usable())}
        self.repeats = {i: originals[m] for i, m in marks.items() if originals[m] != i}
        usable = sorted(originals.values())
        if usable == [first]:
            return None
        sample = [
            usable[i]
            for i in np.unique(np.linspace(0, len(usable) - 1, SCATTER_SAMPLE).astype(int))
        ]
        priors = pool(
            plan.first.model(),
            [self._rough_fits.load(index).chi2 for index in sample],
            (self._rough_fits.load(index).chi2 for index in usable),
        )
        return Learnt(priors, len(usable))

    def extract(self, plan: Plan, learnt: Learnt | None, keep_images: bool | None) -> None:
        """Extract every usable frame, and keep its result on disk and its digest in memory."""
        usable, store = self.frames.usable(), self.checkpoint
        if keep_images is None:
            keep_images = len(usable) * plan.fitted_pixels * _BYTES_PER_PIXEL < _IMAGE_BUDGET
        if store:
            # The priors depend on every frame, so each extraction's hash must too.
            shared = fingerprint(keep_images, *(self._keys[index] for index in usable))
            self._keys = {index: fingerprint(shared, self._keys[index]) for index in usable}

        def arguments(index: int) -> tuple[Any, ...]:
            return plan, self._rough_fits.load(index), learnt, keep_images, store is not None

        load = store.load_frame if store else None
        save = store.save_frame if store else None
        for index, done in self._run("extracting", extract, arguments, load, save):
            if done.digest:
                self.results.keep(index, done.kept)
                # Most frames have the same wavelengths, and one copy serves.
                other = next(iter(self.digests.values()), done.digest).axes
                same = other.unit == done.digest.axes.unit and np.array_equal(
                    other, done.digest.axes
                )
                self.digests[index] = replace(done.digest, axes=other) if same else done.digest
            elif done.failure:
                self.frames.failures[index] = done.failure
        self._require_usable()

    def _run(
        self,
        stage: str,
        task: Callable[..., Any],
        arguments: Callable[[int], tuple[Any, ...]],
        load: Callable[[str], Any] | None,
        save: Callable[[str, Any], None] | None,
    ) -> Iterator[tuple[int, Any]]:
        """Yield each usable frame's index and result, from the checkpoint or else from `task`."""
        usable, waiting = self.frames.usable(), []
        self.progress(stage, 0, len(usable))
        for index in usable:
            if saved := load and load(self._keys[index]):
                yield index, saved
            else:
                waiting.append(index)
        done = len(usable) - len(waiting)
        if done:
            self.progress(stage, done, len(usable))
        given = ((index, (self.frames[index], *arguments(index))) for index in waiting)
        in_flight = _FILES_IN_FLIGHT if self.frames.all_files else _IMAGES_IN_FLIGHT
        for count, (index, result) in enumerate(
            completed(task, given, self.executor, in_flight), 1
        ):
            if save:
                save(self._keys[index], result)
            yield index, result
            self.progress(stage, done + count, len(usable))

    def _require_usable(self) -> list[int]:
        if usable := self.frames.usable():
            return usable
        raise ValueError(
            f"No frame can be used. In {self.frames.names[0]}: {self.frames.failures[0].text}"
        )
