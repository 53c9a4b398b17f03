import os
from contextlib import suppress
from pathlib import Path

import pytest
from blends import WHERE, blend
from hypothesis import settings

from blendextract import deblend

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# Hypothesis also draws the numbers that it finds in the source of any module loaded so far. Its
# examples would then depend on the order of the tests, and it has no setting to prevent that.
with suppress(ImportError, AttributeError):
    from hypothesis.internal.conjecture import providers

    no_constants = providers._local_constants
    providers._get_local_constants = lambda: no_constants


@pytest.fixture(scope="session")
def frames():
    """The folder of observed frames."""
    folder = os.environ.get("BLENDEXTRACT_FRAMES")
    if not folder:
        pytest.skip("BLENDEXTRACT_FRAMES is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def truth():
    """A 20:1 pair 1 FWHM apart, with a template. Tests must not change it."""
    return blend()


@pytest.fixture(scope="session")
def result(truth):
    return deblend(truth.image, **WHERE)
