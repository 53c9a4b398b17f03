"""A real pair, extracted here and with specreduce: the figures in "Working with specreduce".

Usage: python benchmarks/comparison.py FOLDER
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from astropy.modeling.models import Const1D
from astropy.nddata import CCDData
from specreduce.background import Background
from specreduce.extract import BoxcarExtract, HorneExtract
from specreduce.tracing import FitTrace, FlatTrace

from blendextract import deblend, read_frame

SEPARATION = 4.9  # pixels, of the real pair
# The traces are level here. HorneExtract follows a curved trace only to the nearest row.
FIRST, LAST = 330, 470
HALF_HEIGHT = 12  # rows that specreduce sees on either side of a star, so that it sees no other


def with_specreduce(ccd: CCDData, row: float, sky_rows: list[int]) -> Iterator[tuple[str, float]]:
    """Yield each method's name, and its flux beside the star at `row` over its flux on the star."""
    band = ccd[:, FIRST : LAST + 1]
    sky = Background(band, sky_rows, width=6, statistic="median").bkg_image().data
    rows = slice(round(row) - HALF_HEIGHT, round(row) + HALF_HEIGHT + 1)
    image = CCDData(
        (band.data - sky)[rows],
        unit=band.unit,
        uncertainty=band.uncertainty[rows],
        mask=band.mask[rows],
    )
    centre = FitTrace(image, guess=HALF_HEIGHT, bins=4, peak_method="gaussian").trace.mean()
    traces = [FlatTrace(image, centre + offset) for offset in (0, SEPARATION)]
    no_background = Const1D(0, fixed={"amplitude": True})
    for name, extractor, options in (
        ("BoxcarExtract, 5 rows", BoxcarExtract, {"width": 5}),
        ("BoxcarExtract, 3 rows", BoxcarExtract, {"width": 3}),
        ("HorneExtract", HorneExtract, {"bkgrd_prof": no_background}),
    ):
        star, beside = (np.nanmean(extractor(image, each, **options)().data) for each in traces)
        yield name, beside / star


def report(ccd: CCDData, row: float, sky_rows: list[int], **options: object) -> None:
    for name, ratio in with_specreduce(ccd, row, sky_rows):
        print(f"  {name:22} {ratio:.2%}")
    ratio, error = deblend(ccd, **options).band_ratio(FIRST, LAST)
    print(f"  {'deblend':22} {ratio.value:.2%} +/- {error.value:.2%}")


def main(folder: Path) -> None:
    ccd = read_frame(
        folder / "osiris_tres_3b.fits.bz2", bias=4884, gain=0.95, read_noise=8, disp_axis=1
    )
    print("The faint star of the pair, as a share of the bright one")
    report(ccd, 176.7, [163, 191], template=275, sources=[176.7, 181.5, 172])
    for row, sky_rows, template in (275, [245, 305], 451), (451, [425, 480], 275):
        print(f"Empty sky {SEPARATION} rows from the star at {row}, as a share of that star")
        report(
            ccd,
            row,
            sky_rows,
            template=template,
            sources=[row, row + SEPARATION],
            separations={(0, 1): (SEPARATION, 0)},
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    warnings.simplefilter("ignore")
    main(parser.parse_args().folder)
