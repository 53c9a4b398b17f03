"""``blendextract demo``."""

from argparse import Namespace
from itertools import count
from pathlib import Path

import numpy as np

from .._files.names import as_path
from .._operations.deblend import deblend
from .._simulation.simulate import Simulation, simulate
from .shared import check_outputs, holding_warnings, report_and_save


def run(options: Namespace) -> None:
    output = as_path(options.output or _new_name(options.overwrite))
    picture = output.with_suffix(".png")
    check_outputs(output, picture, [], options.overwrite)
    print("A simulated star with an emission-line companion, 20 times fainter and 1 FWHM away.\n")
    truth = _scene()
    with holding_warnings() as caught:
        result = deblend(truth.image, 30, [80, 84], spectral_axis=truth.wavelengths[0])
    report_and_save(result, caught, output, picture, options)

    print("\nAgainst the truth:")
    print("source  position off  flux / truth  scatter / noise limit  scatter / stated error")
    for i, spectrum in enumerate(result.spectra):
        error = spectrum.flux.value - truth.flux[i]
        print(
            f"{i:6}  {result.positions[i] - truth.positions[i]:+9.3f} px"
            f"  {spectrum.flux.value.sum() / truth.flux[i].sum():12.4f}"
            f"  {np.sqrt(np.mean((error / truth.noise_limit[i]) ** 2)):21.2f}"
            f"  {np.sqrt(np.mean(error**2 / spectrum.uncertainty.array)):22.2f}"
        )


def _new_name(overwrite: bool) -> str:
    stems = ("blendextract-demo" + f"-{number}" * (number > 1) for number in count(1))
    free = (
        s
        for s in stems
        if overwrite or not any(Path(s + end).exists() for end in (".fits", ".png"))
    )
    return f"{next(free)}.fits"


def _scene() -> Simulation:
    wavelength = 4000 + 1.5 * np.arange(2048)
    along = np.linspace(-1, 1, wavelength.size)

    def balmer(width: float) -> np.ndarray:
        centres = np.array([[4102], [4340], [4861], [6563]])
        return np.exp(-0.5 * ((wavelength - centres) / width) ** 2).sum(axis=0)

    star = 21_000 * (1 - 0.25 * along - 0.15 * along**2) * (1 - 0.5 * balmer(9))
    companion = 950 * (1 + 0.4 * along) * (1 + 2.5 * balmer(7))
    return simulate(
        [80.2, 84.2],
        [star, companion],
        template=30.3,
        fwhm=4 - 0.3 * along,
        trace=3 * along + along**2,
        drift=0.4,
        sky_lines=12,
        cosmic_rays=5e-4,
        seed=2002,
    )
