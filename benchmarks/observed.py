"""Accuracy on observed frames: the figures in the manual's "Accuracy and speed".

Usage: python benchmarks/observed.py FOLDER
"""

import argparse
import re
import warnings
from functools import partial
from pathlib import Path
from timeit import repeat

import numpy as np
from scipy.ndimage import median_filter

from blendextract import Flag, deblend, find_sources, read_frame

OSIRIS = {"bias": 4884, "gain": 0.95, "read_noise": 8, "disp_axis": 1}
PAIR = [176.7, 181.5]


def templates(folder: Path) -> None:
    ccd = read_frame(folder / "osiris_tres_3b.fits.bz2", **OSIRIS)
    for template in 275, 451, None:
        result = deblend(ccd, template, [*PAIR, 172])
        ratio = result.band_ratio(440, 560, numerator=0, denominator=1)
        print(
            f"template {template}: {np.diff(result.positions)[0]:.2f} px apart, ratio "
            f"{ratio.value:.2f} +/- {ratio.statistical:.2f} (noise) +/- {ratio.systematic:.2f}"
        )


def cores(folder: Path) -> None:
    stars = {
        "osiris_tres_3b.fits.bz2": (275, OSIRIS),
        "goodman_pks0049.fits.fz": (742, {"bias": 481}),
        "kast_feige66.fits.gz": (169, {"gain": 1.2, "read_noise": 3.7}),
        "efosc_eg21.fits": (545, {"bias": 219}),
        "sprat_blap014.fits": (114, {}),
    }
    print("chi2 of the moffat, voigt and gaussian core alone, then with the correction")
    for name, (row, options) in stars.items():
        ccd = read_frame(folder / name, **options)
        chi2 = [
            np.nanmedian(
                deblend(
                    ccd,
                    sources=[row],
                    profile=core,
                    correction=correction,
                    find_neighbours=False,
                    clip=np.inf,
                ).chi2
            )
            for correction in ("none", "full")
            for core in ("moffat", "voigt", "gaussian")
        ]
        print(f"{name:24}", *(f"{value:6.2f}" for value in chi2))


def tilt_of_arc(arc: np.ndarray, row: int, reach: int = 20) -> float:
    """In degrees, by cross-correlating the middle columns of two bands of rows."""
    middle = slice(arc.shape[1] // 3, 2 * arc.shape[1] // 3)
    bands = (np.median(arc[r - 3 : r + 4, middle], axis=0) for r in (row - reach, row + reach))
    low, high = (np.sqrt(np.maximum(band - median_filter(band, 41), 0)) for band in bands)
    match = np.correlate(high, low, "full")
    left, top, right = match[match.argmax() - 1 :][:3]
    shift = match.argmax() - (len(low) - 1) + (right - left) / (2 * (2 * top - left - right))
    return float(np.degrees(np.arctan(shift / (2 * reach))))


def tilts(folder: Path) -> None:
    for name, arcs, options, stars in (
        ("osiris_tres_3b.fits.bz2", "osiris_arc_*", OSIRIS, (275, PAIR)),
        ("goodman_pks0049.fits.fz", "goodman_arc*", {"bias": 481, "disp_axis": 1}, (742, [455])),
    ):
        arc = sum(read_frame(path, **options).data for path in folder.glob(arcs))
        summary = str(deblend(read_frame(folder / name, **options), *stars))
        for first, last, tilt in re.findall(
            r"rows (\d+) to (\d+): slit is tilted by (\S+)", summary
        ):
            row = (int(first) + int(last)) // 2
            print(f"{name}, row {row}: {tilt} degrees, and {tilt_of_arc(arc, row):+.2f} in the arc")


def cross_talk(folder: Path) -> None:
    result = deblend(read_frame(folder / "osiris_gq1317.fits", read_noise=4.5), sources=[82, 99])
    smooth, quasar = (s.data - median_filter(s.data, 151) for s in result.spectra)
    clean = (result.flags & ~Flag.UNEVEN_BACKGROUND.value == 0) & (
        abs(np.arange(len(smooth)) - 850) < 600
    )
    weight = 1 / result.spectra[0].uncertainty.array[clean]
    (leak, _), covariance = np.polyfit(quasar[clean], smooth[clean], 1, w=weight, cov=True)
    print(f"gq1317: {leak:+.3%} +/- {covariance[0, 0] ** 0.5:.3%} of the quasar in its neighbour")

    ccd = read_frame(folder / "osiris_lens_1.fits")
    result = deblend(ccd, sources=[55, 61.5, 72], find_neighbours=False)
    flux = np.array([spectrum.data for spectrum in result.spectra])
    blue, red = np.r_[430:490, 620:700], np.r_[950:1050, 1170:1220]
    for line, beside in (np.r_[522:538], blue), (np.r_[550:590], blue), (np.r_[1105:1150], red):
        first, lens, second = flux[:, line].mean(axis=1) - flux[:, beside].mean(axis=1)
        print(f"lens: {lens / (first + second):.1%} of the line at {line.mean():.0f} leaks")


def crowding(folder: Path) -> None:
    ccd = read_frame(folder / "sprat_blap014.fits", hdu=1)
    for rows in [74.8], [74.8, 90.5], [74.8, 111.5], [14.3, 41, 74.8, 90.5, 111.5], None:
        result = deblend(ccd, sources=rows)
        flux, error = (each[abs(result.positions - 74.8).argmin()] for each in result.band_flux())
        print(f"the star at 74.8 with sources={rows}: {flux.value:.0f} +/- {error:.0f}")


def times(folder: Path) -> None:
    for name, options, (first, *rest) in (
        ("osiris_tres_3b.fits.bz2", OSIRIS, (275, 451, 96.9, 176.7, 257, 181.5)),
        ("goodman_pks0049.fits.fz", {"bias": 481}, (742.7, 455.4, 493)),
        ("osiris_gq1317.fits", {"read_noise": 4.5}, (99, 82)),
        ("sprat_lhs6328.fits.gz", {"hdu": 0}, (176.1, 128.2)),
    ):
        ccd = read_frame(folder / name, **options)
        jobs = partial(find_sources, ccd), partial(deblend, ccd, first, rest)
        finding, fitting = (np.median(repeat(job, number=1, repeat=3)) for job in jobs)
        print(f"{name}: find_sources {finding:.1f} s, deblend {fitting:.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    templates(arguments.folder)
    cores(arguments.folder)
    tilts(arguments.folder)
    cross_talk(arguments.folder)
    crowding(arguments.folder)
    times(arguments.folder)
