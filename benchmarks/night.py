"""A simulated night like the paper's on V404 Cyg: does a flare leak into the neighbour?

Usage: python benchmarks/night.py [--frames 100] [--seed 0] [--picture night.png]
"""

import argparse
from collections.abc import Iterator

import numpy as np
from astropy.nddata import CCDData

from blendextract import deblend_series, simulate

ARCSEC = 1 / 0.36  # pixels
COLUMNS = 1024
ALONG = np.linspace(-1, 1, COLUMNS)
H_ALPHA = np.exp(-0.5 * ((np.arange(COLUMNS) - 560) / 5) ** 2)
TARGET = 1500 * (1 + 0.3 * ALONG) * (1 + 2 * H_ALPHA)
NEIGHBOUR = 500 * (1 - 0.1 * ALONG) * (1 - 0.4 * H_ALPHA)
TEMPLATE = 6000 * (1 - 0.2 * ALONG**2)


def night(flare: np.ndarray, seed: int) -> Iterator[CCDData]:
    """Seeing of 0.8 to 2 arcsec, drifts and dithers, cloud, slit losses and cosmic rays."""
    random = np.random.default_rng(seed)
    phase = np.linspace(0, 1, len(flare))
    seeing = np.clip(
        1.4 + 0.55 * np.sin(9 * phase + 1) + random.normal(0, 0.12, phase.size), 0.8, 2
    )
    cloud = 1 - 0.7 * np.exp(-0.5 * ((phase - 0.62) / 0.06) ** 2)
    pointing = 3 * phase + 6 * (phase > 0.45) + random.normal(0, 0.2, phase.size) * (phase > 0)
    for k, shift in enumerate(pointing):
        passed = cloud[k] * (1 - 0.15 * seeing[k])
        image = simulate(
            np.array([80, 80 - 1.5 * ARCSEC]) + shift,
            [passed * flare[k] * TARGET, passed * NEIGHBOUR],
            template=30 + shift,
            template_flux=passed * TEMPLATE,
            shape=(128, COLUMNS),
            fwhm=seeing[k] * ARCSEC * (1 - 0.05 * ALONG),
            profile="kolmogorov",
            trace=(1 + phase[k]) * ALONG + 0.8 * ALONG**2,
            drift=0.3,
            sky=60 * (1 + 4 * np.exp(-0.5 * (np.arange(COLUMNS) % 170 - 90) ** 2 / 2)),
            cosmic_rays=3e-4,
            seed=random,
        ).image
        image.meta.update({"MJD-OBS": 51366.9 + k * 240 / 86400, "EXPTIME": 200.0})
        yield image


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--picture")
    options = parser.parse_args()
    flare = 1 + np.exp(-0.5 * ((np.linspace(0, 1, options.frames) - 0.25) / 0.06) ** 2)
    series = deblend_series(night(flare, options.seed), template=30, sources=[80, 76])
    print(series)

    curve = series.light_curve()
    flux, error = curve["flux_1"].unmasked.value, curve["error_1"].unmasked.value
    seeing = series.frames["fwhm"].value / ARCSEC
    extra = (flare - 1) * TARGET.mean() / TEMPLATE.mean()
    design = np.column_stack([np.ones(len(flux)), extra, seeing - seeing.mean()]) / error[:, None]
    covariance = np.linalg.inv(design.T @ design)
    level, leak, trend = covariance @ design.T @ (flux / error)
    sigma = np.sqrt(np.diag(covariance))
    mean = np.average(flux, weights=error**-2)
    chi2 = np.sum(((flux - mean) / error) ** 2) / (len(flux) - 1)
    print(f"neighbour over truth: {mean * TEMPLATE.mean() / NEIGHBOUR.mean():.4f}")
    print(f"median error of a point: {np.median(error) / level:.2%}")
    print(f"reduced chi-squared of a constant: {chi2:.2f}")
    print(f"share of the flare in the neighbour: {leak:+.3%} +/- {sigma[1]:.3%}")
    print(f"trend with seeing, per arcsec: {trend / level:+.2%} +/- {sigma[2] / level:.2%}")
    if options.picture:
        series.plot().savefig(options.picture, dpi=80)


if __name__ == "__main__":
    main()
