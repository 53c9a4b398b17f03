"""Frames that no spectrograph should write, but that some do."""

import numpy as np
from astropy.nddata import CCDData, VarianceUncertainty

KINDS = (
    *("empty", "constant", "noise", "all masked", "mostly masked", "NaN", "8 bits", "hot rows"),
    *("hot columns", "step", "ramp", "one pixel", "negative", "at the edge", "wide", "stripes"),
    *("diagonal", "saturated", "huge", "tiny", "noiseless", "narrow slit"),
)


def odd_frame(seed):
    """A frame of one of the `KINDS`, of any size from the least that is allowed."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    shape = rng.choice([8, 9, 13, 24, 70]), rng.choice([1, 2, 5, 17, 60, 200])
    y, x = np.indices(shape)
    row = rng.uniform(2, shape[0] - 3)

    def star(centre=row, sigma=1.3):
        return 2000 * np.exp(-0.5 * ((y - centre) / sigma) ** 2)

    light = {
        "hot rows": 300.0 * np.isin(y, rng.choice(shape[0], 2)),
        "hot columns": 3000.0 * np.isin(x, rng.choice(shape[1], 2)),
        "step": 500.0 * (y > row),
        "ramp": 40.0 * y + x,
        "one pixel": 1e5 * (y == int(row)) * (x == shape[1] // 2),
        "negative": -star(),
        "at the edge": star(rng.choice([-0.5, 0, 1, shape[0] - 1])),
        "wide": star(sigma=shape[0] / 3),
        "stripes": 200.0 * (y % rng.integers(2, 7) == 0),
        "diagonal": star(row + rng.uniform(0.3, 2) * (x - shape[1] / 2)),
        "narrow slit": (star() + 800) * (abs(y - row) < 3),
        **dict.fromkeys(["empty", "constant", "noise"], np.zeros(shape)),
    }.get(kind, star())
    variance, mask = abs(light) + 25, np.zeros(shape, bool)
    data = light + rng.normal(size=shape) * np.sqrt(variance)
    if kind in ("empty", "constant", "noiseless"):
        data = light + 100 * (kind != "empty")
    elif kind.endswith("masked"):
        mask = rng.random(shape) < (1 if kind == "all masked" else 0.8)
    elif kind == "NaN":
        data[rng.random(shape) < 0.5] = np.nan
    elif kind == "8 bits":
        data, variance = (data / 20 + 2).clip(0, 255).astype(np.uint8), variance / 400 + 1 / 12
    elif kind == "saturated":
        data = data.clip(max=500)
    elif kind in ("huge", "tiny"):
        scale = 1e15 if kind == "huge" else 1e-20
        data, variance = data * scale, variance * scale**2
    return CCDData(data, unit="adu", uncertainty=VarianceUncertainty(variance), mask=mask), row
