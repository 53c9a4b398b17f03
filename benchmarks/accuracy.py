"""Accuracy on simulated frames: the figures in the manual's "Accuracy and speed".

Usage: python benchmarks/accuracy.py {map,errors,cores,finding,alarms,tilt,host} [--picture FILE]
"""

import argparse
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
from scipy.ndimage import gaussian_filter1d

from blendextract import BlendWarning, ExtendedSource, Flag, deblend, find_sources, simulate

FWHM, COLUMNS, BRIGHT = 4.0, 2048, 2e4
LOST = 2.0  # a leak in per cent, or a noise over its limit, that the map does not show
ALONG = np.linspace(-1, 1, COLUMNS)
warnings.simplefilter("ignore", BlendWarning)


def pair(contrast: float, fwhms: float, seed: int, **options):
    """Two stars of opposite colours, on a curved and drifting trace, with a template at 30."""
    rows = [80.2, 80.2 + fwhms * FWHM]
    spectra = [BRIGHT * (1 + 0.3 * ALONG), BRIGHT / contrast * (1 - 0.3 * ALONG)]
    scene = {"fwhm": FWHM * (1 - 0.08 * ALONG), "trace": 3 * ALONG + ALONG**2, "drift": 0.5}
    return simulate(rows, spectra, seed=seed, **scene | options)


def each(job: Callable, cases: Iterable[tuple]) -> np.ndarray:
    with ProcessPoolExecutor() as pool:
        return np.array(list(pool.map(job, *zip(*cases, strict=True))))


def rms(values: np.ndarray, axis: int = -1) -> np.ndarray:
    return np.sqrt(np.mean(np.square(values), axis=axis))


def leak_and_noise(contrast, fwhms, seed):
    truth = pair(contrast, fwhms, seed, profile="kolmogorov")
    flux = np.array([s.data for s in deblend(truth.image, 30, truth.positions).spectra])
    error = flux[1] - truth.flux[1] * flux.sum() / truth.flux.sum()
    bands = error.reshape(8, -1).mean(axis=1) / flux[0].reshape(8, -1).mean(axis=1)
    return rms(bands), rms(error / truth.noise_limit[1])


def leak_map(picture: str | None) -> None:
    contrasts, distances = [1, 3, 10, 30, 100, 300, 1000], [0.5, 0.75, 1, 1.5, 2, 3]
    figures = each(leak_and_noise, product(contrasts, distances, range(4)))
    leak, noise = rms(figures.reshape(len(contrasts), len(distances), -1, 2), 2).transpose(2, 0, 1)
    panels = {
        "leak, % of the bright star": (100 * leak, "{:.3f}"),
        "noise over its limit": (noise, "{:.2f}"),
    }
    for title, (values, form) in panels.items():
        print(f"{title}; across: {distances} FWHM")
        for contrast, row in zip(contrasts, values, strict=True):
            print(f"{contrast:5}:1", *map(form.format, row))
    if picture:
        from matplotlib.figure import Figure

        figure = Figure((10, 4), layout="constrained")
        for axes, (title, (values, form)) in zip(
            figure.subplots(1, 2), panels.items(), strict=True
        ):
            shade = np.log(np.minimum(values, LOST))
            axes.imshow(
                shade,
                "Oranges",
                origin="lower",
                aspect="auto",
                vmax=shade.max() + np.ptp(shade) / 2,
            )
            for (row, column), value in np.ndenumerate(values):
                text = form.format(value) if value < LOST else "lost"
                axes.text(column, row, text, ha="center", va="center")
            axes.set_xticks(range(len(distances)), distances)
            axes.set_yticks(range(len(contrasts)), contrasts)
            axes.set(title=title, xlabel="separation (FWHM)", ylabel="contrast")
        figure.savefig(picture, dpi=80)


def scaled_errors(fwhms, seed):
    truth = pair(10, fwhms, seed)
    result = deblend(truth.image, 30, truth.positions)
    flux, error = result.band_flux(511.5, 767.5)
    ratio, ratio_error = result.band_ratio(511.5, 767.5)
    true = truth.flux[:, 512:768].mean(axis=1)
    moved = (result.positions - truth.positions) / result.position_errors
    return [
        *(flux.value - true) / error.value,
        float((ratio - true[1] / true[0]) / ratio_error),
        moved[1],
    ]


def errors() -> None:
    print("rms of error over stated error: bright band, faint band, their ratio, faint position")
    for fwhms in 0.5, 1, 2:
        print(f"{fwhms} FWHM:", rms(each(scaled_errors, product([fwhms], range(100))), 0).round(2))


def dim_errors(core, seed):
    truth = simulate([80.2, 85.1], [600, 150], template_flux=1500, profile="kolmogorov", seed=seed)
    result = deblend(truth.image, 30, truth.positions, profile=core)
    return result.band_flux().value.value / truth.flux.mean(axis=1) - 1


def cores() -> None:
    print("rms flux error of a dim pair in Kolmogorov seeing")
    for core in "moffat", "voigt", "gaussian":
        print(core, *(f"{off:.1%}" for off in rms(each(dim_errors, product([core], range(20))), 0)))


def found(contrast, fwhms, seed):
    truth = pair(contrast, fwhms, seed, profile="kolmogorov", cosmic_rays=3e-4)
    rows = np.asarray(find_sources(truth.image)["position"])
    distance = abs(rows[:, None] - [30, *truth.positions])
    return distance[:, 2].min() < FWHM / 4, np.sum(distance.min(axis=1) > FWHM / 4)


def finding() -> None:
    distances, false, frames = [0.5, 0.75, 1, 1.5, 2, 3], 0, 0
    print(f"companions found of 5; across: {distances} FWHM")
    for contrast in 1, 3, 10, 20, 50, 100, 300, 1000:
        counts = each(found, product([contrast], distances, range(5)))
        false, frames = false + counts[:, 1].sum(), frames + len(counts)
        print(f"{contrast:5}:1", counts[:, 0].reshape(-1, 5).sum(axis=1))
    print(f"{false} false or misplaced sources in {frames} frames")


def false_sources(flaw, seed):
    """How many sources are listed beside a template and a lone star, in a random frame."""
    rng = np.random.default_rng(seed)
    fwhm, rows = rng.uniform(2.5, 6), np.arange(200)[:, None]
    length = rng.uniform(0.1, 0.4) * (flaw == "skewed profile")

    def profile(x):
        tail = sum(np.exp(-k / 3) * (1 + 1.3 * (x - length * k / 3) ** 2) ** -3 for k in range(12))
        return 0.65 * (1 + 1.3 * x**2) ** -3 + 0.35 * tail / 3.46

    scene = {"shape": (200, 768), "fwhm": fwhm, "sky": 10 ** rng.uniform(1.5, 3.3), "trace": 2.0}
    scene |= {"sky_lines": rng.choice([0, 12]), "cosmic_rays": 3e-4, "template": 50, "seed": seed}
    truth = simulate([140.3], [10 ** rng.uniform(3, 5)], profile=profile, **scene)
    data = truth.image.data
    if flaw == "dusty slit":
        specks = np.exp(-0.5 * ((rows - rng.uniform(0, 200, 5)) / 1.2) ** 2) @ rng.uniform(0, 1, 5)
        jaws = gaussian_filter1d(rng.normal(size=200), 1.5)
        data = data + truth.sky * (0.015 * jaws - 0.05 * specks)[:, None]
    found = np.asarray(find_sources(data, gain=1, read_noise=5)["position"])
    real = (abs(found[:, None] - [50, 140.3]) < fwhm / 2).any(axis=0).sum()
    return len(found) - real, 2 - real


def alarms() -> None:
    for flaw in "no flaw", "skewed profile", "dusty slit":
        false, missed = each(false_sources, product([flaw], range(100))).T
        print(
            f"{flaw}: {false.sum()} false sources in {np.count_nonzero(false)} of 100 frames;",
            f"{missed.sum()} missed",
        )


def mixing(degrees, width):
    line = 1 + 3 * np.exp(-0.5 * ((np.arange(512) - 256) * 2.355 / width) ** 2)
    truth = simulate(
        [80, 84], [BRIGHT * line, BRIGHT / 20], shape=(128, 512), tilt=degrees, noise=False
    )
    result = deblend(truth.image, 30, [80, 84], spectral_axis=truth.wavelengths)
    worst = abs((result.spectra[1].data - truth.flux[1]) / truth.noise_limit[1]).max()
    return worst, np.any(result.flags & Flag.TILTED_LINE)


def tilt() -> None:
    angles = [0.5, 1, 2, 3, 5, 10]
    print(f"worst error of the faint star in sigma, * if flagged; across: {angles} degrees")
    for width in 1.5, 2.5, 5:
        rows = each(mixing, product(angles, [width]))
        print(
            f"line of {width:3} px:", *(f"{worst:.1f}{'*' * int(flag):1}" for worst, flag in rows)
        )


def on_host(index, seed):
    spectra = [15e3 * (1 + 0.3 * ALONG), 5e3 * (1 - 0.3 * ALONG)]
    truth = simulate([80.2, 84.2], spectra, extents=[(5, index), None], trace=3, seed=seed)
    point = deblend(truth.image, 30, [ExtendedSource(80), 84]).spectra[1]
    return point.data.sum() / truth.flux[1].sum() - 1


def host() -> None:
    for index in 0.5, 1, 4:
        off = each(on_host, product([index], range(10)))
        print(f"Sersic index {index}: off by {rms(off):.2%} rms, {abs(off).max():.2%} at most")


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (errors, cores, finding, alarms, tilt, host)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["map", *jobs])
    parser.add_argument("--picture")
    arguments = parser.parse_args()
    jobs.get(arguments.what, lambda: leak_map(arguments.picture))()
