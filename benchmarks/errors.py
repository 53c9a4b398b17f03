"""Are the stated errors true? The first figures in the manual's "Accuracy and speed".

Usage: python benchmarks/errors.py observed FOLDER
       python benchmarks/errors.py simulated

Each case is a pair whose flux ratio is known. Its error in each quarter of the spectrum is set
against the error that `band_ratio` states.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache
from itertools import permutations, product
from pathlib import Path

import numpy as np
from astropy.nddata import CCDData, VarianceUncertainty

from blendextract import deblend, read_frame, simulate

SHARE = 0.1
DISTANCES = (-1.5, -1.0, 1.0, 1.5)  # FWHM
warnings.simplefilter("ignore")


@dataclass(frozen=True)
class Slit:
    file: str
    options: dict
    columns: tuple[int, int]  # where the stars are bright
    fwhm: float
    stars: tuple[float, ...]


OSIRIS = {"bias": 4884, "gain": 0.95, "read_noise": 8, "disp_axis": 1}
SLITS = (
    Slit("osiris_tres_3b.fits.bz2", OSIRIS, (150, 850), 2.6, (96.8, 275, 451)),
    Slit("goodman_pks0049.fits.fz", {"bias": 481}, (500, 1900), 4.8, (454.5, 742)),
    Slit("kast_feige66.fits.gz", {"gain": 1.2, "read_noise": 3.7}, (1040, 1960), 4.7, (167.5,)),
    Slit("efosc_eg21.fits", {"bias": 219}, (150, 950), 4.5, (544.6,)),
    Slit("sprat_lhs6328.fits.gz", {"hdu": 0}, (250, 950), 3.1, (176.1,)),
)


@cache
def pixels(folder: Path, index: int) -> tuple[np.ndarray, np.ndarray]:
    """A slit's data and variance (row, column), with NaN where masked."""
    slit = SLITS[index]
    ccd = read_frame(folder / slit.file, **slit.options)
    images = np.where(ccd.mask, np.nan, ccd.data), ccd.uncertainty.array**2
    turned = (image if ccd.meta["DISPAXIS"] == 1 else image.T for image in images)
    return tuple(image[:, slice(*slit.columns)] for image in turned)


def with_companion(data, variance, row: float, shift: int, fwhm: float) -> CCDData:
    """Add a faint copy of the star at `row`. Its profile is real, and unknown to the fit."""
    distance = abs(np.arange(len(data)) - row) / fwhm
    sky = np.nanmedian(data[(distance > 4) & (distance < 7)], axis=0)
    taper = SHARE * np.interp(distance, [4, 6], [1, 0])[:, None]
    # Taken from a column further on, the copy has noise of its own.
    copy, its_variance = (
        np.roll(np.nan_to_num(image), (shift, 1), (0, 1))
        for image in (taper * (data - sky), taper**2 * variance)
    )
    uncertainty = VarianceUncertainty(variance + its_variance)
    return CCDData((data + copy)[:, 1:], uncertainty[:, 1:], unit="adu")


def measured(image, template, sources, true: float, options: dict) -> np.ndarray:
    """Each quarter's error and stated error, and whether the fit warned: (3, band)."""
    result = deblend(image, template, sources, **options)
    bounds = np.linspace(0, image.shape[1], 5) - 0.5
    bands = [result.band_ratio(*bounds[k : k + 2]) for k in range(4)]
    return np.array([(b.value - true, b.error, bool(result.warnings)) for b in bands], float).T


def observed_case(folder, index, template, star, distance, options):
    slit = SLITS[index]
    shift = round(distance * slit.fwhm)
    image = with_companion(*pixels(folder, index), star, shift, slit.fwhm)
    return measured(image, template, [star, star + shift], SHARE, options)


def comatic(length: float):
    """Moffat seeing, with a quarter of its light in a tail `length` FWHM long on one side."""
    tail = length * np.linspace(0, 2, 9)

    def profile(u):
        parts = (1 + 1.04 * (u[..., None] + length / 4 - tail) ** 2) ** -3
        return 0.75 * parts[..., 0] + 0.25 * parts.mean(axis=-1)

    return profile


def simulated_case(change, seed, options):
    """Stars whose tails differ in length by `change` FWHM rms between template and blend."""
    random = np.random.default_rng(seed)
    fwhm, first, step = random.uniform(2.5, 6), random.normal(0, 0.2), random.normal(0, change)
    rows = np.array([12, 36, 36 + random.choice(DISTANCES)]) * fwhm
    fluxes = 10 ** random.uniform(3.5, 4.7) * np.array([1, 1, SHARE])
    scene = {"shape": (int(48 * fwhm), 768), "fwhm": fwhm, "trace": random.normal(0, 2), "sky": 0}
    lengths = first + step * (rows - rows[0]) / (24 * fwhm)
    light = 100 + sum(
        simulate(
            [row], [flux], template=None, profile=comatic(length), noise=False, **scene
        ).noiseless
        for row, flux, length in zip(rows, fluxes, lengths, strict=True)
    )
    data = random.poisson(light) + random.normal(0, 4, light.shape)
    image = CCDData(data, VarianceUncertainty(data.clip(0) + 16), unit="electron")
    return measured(image, rows[0], rows[1:] + random.uniform(-0.5, 0.5, 2), SHARE, options)


def tally(name: str, job, cases) -> None:
    with ProcessPoolExecutor() as pool:
        off, stated, warned = np.swapaxes(list(pool.map(job, *zip(*cases, strict=True))), 0, 1)
    leak = np.median(np.sqrt(np.mean(off**2, axis=1)))
    print(
        f"{name:34} {len(off):3} cases  leak {leak:.2%}  stated {np.median(stated):.2%}  "
        f"within 2 errors {np.mean(abs(off) < 2 * stated):.0%}  warned {warned.mean():.0%}"
    )


def observed(folder: Path) -> None:
    pairs = [(k, *pair) for k, slit in enumerate(SLITS) for pair in permutations(slit.stars, 2)]
    alone = [(k, None, star) for k, slit in enumerate(SLITS) for star in slit.stars]
    for name, stars, options in (
        ("another star as template", pairs, {}),
        ("the same, trusted", pairs, {"trust_template": True}),
        ("no template", alone, {}),
    ):
        cases = [(folder, *each, d, options) for each, d in product(stars, DISTANCES)]
        tally(name, observed_case, cases)


def simulated() -> None:
    for change, trust in product((0.0, 0.1), (False, True)):
        cases = product([change], range(60), [{"trust_template": trust}])
        tally(f"tails differ by {change}{', trusted' * trust}", simulated_case, cases)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["observed", "simulated"])
    parser.add_argument("folder", type=Path, nargs="?")
    arguments = parser.parse_args()
    if arguments.what == "simulated":
        simulated()
    elif arguments.folder:
        observed(arguments.folder)
    else:
        parser.error("give the folder of observed frames")
