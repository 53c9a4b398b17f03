"""The gain from each kind of outside knowledge: a table in the manual's "Accuracy and speed".

Usage: python benchmarks/knowledge.py [FOLDER]

FOLDER holds the observed frames, which only the last two rows need.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise, product
from pathlib import Path

import numpy as np
from errors import DISTANCES, SHARE, SLITS, pixels, with_companion
from scipy.ndimage import gaussian_filter1d
from scipy.special import j1

from blendextract import BlendResult, ExtendedSource, deblend, simulate

COLUMNS, FRAMES = 768, 20
FINE = np.arange(-1200, 1201) / 20
warnings.simplefilter("ignore")


def quarters(columns: int) -> list[tuple[float, float]]:
    bounds = np.linspace(0, columns, 5) - 0.5
    return list(pairwise(bounds))


def flux_errors(result: BlendResult, true: float) -> list[tuple[float, float]]:
    """Return the last source's actual and stated error in each quarter, over its true flux."""
    bands = (result.band_flux(*band) for band in quarters(COLUMNS))
    return [(band.value[-1].value / true - 1, band.error[-1].value / true) for band in bands]


def rings(fwhms: np.ndarray, obscured: float = 0.33) -> np.ndarray:
    r = 3.1 * abs(fwhms) + 1e-9
    return ((j1(r) - obscured * j1(obscured * r)) / r) ** 2


def pair_from_space(knowledge: str, seed: int):
    """Fit a 10:1 pair, 2 pixels apart. The model of the optics is a little wrong on purpose."""
    random = np.random.default_rng(seed)
    scene = {"shape": (48, COLUMNS), "fwhm": 1.6, "trace": 1.4, "sky": 30, "template": None}
    scene |= {"profile": rings, "seed": random}
    rows, star = random.uniform(22, 23) + np.array([0, 2]), [random.uniform(24, 25)]
    image, profile = simulate(rows, [3e4, 3e3], **scene).image, None
    if knowledge == "a standard star":
        profile = deblend(simulate(star, [6e4], **scene).image, sources=star)
    elif knowledge == "a model":
        profile = lambda offset, column: rings(offset / (1.04 * 1.6), 0.3)  # noqa: E731
    return flux_errors(deblend(image, sources=rows, profile=profile), 3e3)


def supernova_by_a_knot(knowledge: str, seed: int):
    """Fit a supernova half a FWHM from a knot. The image's seeing is quoted 8% too small."""
    side = np.random.default_rng(seed).choice([-2, 2])
    light = np.exp(-abs(FINE) / 8) + 0.4 * np.exp(-0.5 * ((FINE - 11) / 0.9) ** 2)
    offsets, weights = FINE[300:-300:15], light[300:-300:15]
    rows, levels = [*(110 + offsets), 121 + side], [*(2e4 * weights / weights.sum()), 900]
    image = simulate(rows, levels, shape=(180, COLUMNS), trace=2, seed=seed).image
    seen, host = gaussian_filter1d(light, 20 * 2.4 / 2.355), ExtendedSource(110)
    if knowledge == "an image":
        host = ExtendedSource(110, shape=lambda y: np.interp(y, FINE, seen, 0, 0), seeing=2.2)
    return flux_errors(deblend(image, 30, [host, rows[-1]]), 900)


def planted(knowledge: str, case: tuple):
    """Fit a companion planted beside an observed star, and judge the last three quarters."""
    folder, index, star, distance = case
    shift = round(distance * SLITS[index].fwhm)
    image = with_companion(*pixels(folder, index), star, shift, SLITS[index].fwhm)
    result, (first, *rest) = deblend(image, sources=[star, star + shift]), quarters(image.shape[1])
    if knowledge == "a ratio":
        result = result.with_ratio(SHARE, SHARE / 100, *first)
    bands = (result.band_ratio(*band) for band in rest)
    return [(float(band.value) / SHARE - 1, float(band.error) / SHARE) for band in bands]


def tally(job, kinds: list[str], cases) -> None:
    for kind in "nothing", *kinds:
        with ProcessPoolExecutor() as pool:
            off, stated = np.array(list(pool.map(job, [kind] * len(cases), cases))).T
        print(
            f"{job.__name__:20} given {kind:16} off by {np.median(np.sqrt((off**2).mean(0))):.1%}  "
            f"stated {np.median(stated):.1%}  within 2 errors {np.mean(abs(off) < 2 * stated):.0%}"
            f"  worst {abs(off).max():.0%}"
        )


if __name__ == "__main__":
    tally(pair_from_space, ["a model", "a standard star"], range(FRAMES))
    tally(supernova_by_a_knot, ["an image"], range(FRAMES))
    for folder in map(Path, sys.argv[1:2]):
        stars = [(folder, k, star) for k, slit in enumerate(SLITS) for star in slit.stars]
        tally(planted, ["a ratio"], [(*each, d) for each, d in product(stars, DISTANCES)])
