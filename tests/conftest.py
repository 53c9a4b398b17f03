import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def frames():
    """The folder of observed frames."""
    folder = os.environ.get("BLENDEXTRACT_FRAMES")
    if not folder:
        pytest.skip("BLENDEXTRACT_FRAMES is not set")
    return Path(folder)
