"""Time and memory: against specreduce, against frame size, and for a series.

Usage: python benchmarks/speed.py [peer] [scaling] [finding] [series] [stream]
"""

import resource
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from astropy.nddata import CCDData, VarianceUncertainty

from blendextract import deblend, deblend_series, find_sources, read_frame, simulate

WHERE = {"template": 30, "sources": [80, 84]}


def frame(columns: int = 2048, rows: int = 128, seed: int = 0) -> CCDData:
    """A template and a 20:1 pair 1 FWHM apart, with any further rows holding only sky."""
    options = {"trace": 3, "sky_lines": 15, "cosmic_rays": 5e-4, "seed": seed}
    image = simulate([80.2, 84.3], [2e4, 1e3], shape=(128, columns), **options).image
    if rows == 128:
        return image
    extra = ((0, rows - 128), (0, 0))
    data, variance = (
        np.concatenate([a, np.pad(a[-12:], extra, "wrap")[12:]])
        for a in (image.data, image.uncertainty.array)
    )
    return CCDData(data, unit=image.unit, uncertainty=VarianceUncertainty(variance))


def seconds(*jobs: Callable[[], object], repeats: int = 7) -> np.ndarray:
    """Median times, with the jobs taking turns so that they share the machine's moods."""

    def once(job: Callable[[], object]) -> float:
        start = time.perf_counter()
        job()
        return time.perf_counter() - start

    return np.median([[once(job) for job in jobs] for _ in range(repeats + 1)][1:], axis=0)


def peer() -> None:
    from specreduce.background import Background
    from specreduce.extract import HorneExtract
    from specreduce.tracing import FitTrace

    ccd = frame()

    def theirs() -> None:
        with warnings.catch_warnings(action="ignore"):
            image = Background(ccd, [8, 55, 115], width=10).sub_image()
            trace = FitTrace(image, guess=30, window=16, bins=20, peak_method="gaussian")
            for offset in 0, 50, 54:
                HorneExtract(image, trace + offset)()

    ours, other = seconds(lambda: deblend(ccd, **WHERE).spectra, theirs)
    print(f"deblend {ours:.3f} s, specreduce {other:.3f} s, ratio {ours / other:.2f}")


def scaling() -> None:
    for columns, rows in (2048, 128), (20480, 128), (2048, 4096), (4096, 4096):
        ccd = frame(columns, rows)
        (taken,) = seconds(lambda ccd=ccd: deblend(ccd, **WHERE).spectra, repeats=3)
        tracemalloc.start()
        deblend(ccd, **WHERE)
        peak = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        print(f"{columns} columns x {rows} rows: {taken:.2f} s, {peak:.0f} MiB")


def finding() -> None:
    for columns, rows in (1024, 256), (10240, 256), (1024, 2560):
        stars = np.arange(80.2, rows, 128)
        options = {"template": None, "trace": 2, "sky_lines": 10, "cosmic_rays": 3e-4, "seed": 1}
        ccd = simulate(stars, [5e3] * len(stars), shape=(rows, columns), **options).image
        (taken,) = seconds(lambda ccd=ccd: find_sources(ccd, disp_axis=1), repeats=3)
        print(f"finding {len(stars)} stars in {columns} columns x {rows} rows: {taken:.2f} s")


def series() -> None:
    frames = [frame(seed=seed) for seed in range(60)]
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(2) as pool:
        paths = [Path(folder, f"{k}.fits") for k in range(len(frames))]
        for ccd, path in zip(frames, paths, strict=True):
            ccd.write(path)
        times = seconds(
            lambda: [deblend(ccd, **WHERE).spectra for ccd in frames],
            lambda: deblend_series(frames, **WHERE).spectra,
            lambda: [deblend(read_frame(path), **WHERE).spectra for path in paths],
            lambda: deblend_series(paths, **WHERE).spectra,
            lambda: deblend_series(paths, **WHERE, executor=pool).spectra,
            repeats=1,
        )
    single, serial, single_file, serial_file, parallel = times / len(frames)
    print(f"a frame in memory: alone {single:.3f} s, in a series {serial:.3f} s")
    print(f"a frame in a file: alone {single_file:.3f} s, in a series {serial_file:.3f} s")
    print(f"two workers: {serial_file / parallel:.2f} times as fast as one")


def stream() -> None:
    """Run this alone, since it reports the most memory that the process has ever held."""
    result = deblend_series((frame(seed=seed) for seed in range(1000)), **WHERE)
    with tempfile.TemporaryDirectory() as folder:
        result.write(Path(folder, "night.fits"))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{len(result.spectrograms['source_0'].data)} frames: {peak:.2f} GiB at most")


if __name__ == "__main__":
    benchmarks = {job.__name__: job for job in (peer, scaling, finding, series, stream)}
    for name in sys.argv[1:] or ["peer", "scaling", "finding", "series"]:
        benchmarks[name]()
