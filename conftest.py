"""Settings for the examples in docs/ and in docstrings, which pytest runs as doctests."""

import os

import matplotlib
import pytest

matplotlib.use("agg")

_PAGES_ON_OBSERVED_FRAMES = {"tutorial.rst", "calibration.rst", "lens.rst", "orders.rst"}


def pytest_itemcollected(item):
    """Mark the manual's pages as slow, except the quick start, since each makes several fits."""
    if item.name.endswith(".rst") and item.name != "quickstart.rst":
        item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def _examples_write_to_a_temporary_folder(request):
    if isinstance(request.node, pytest.DoctestItem):
        monkeypatch = request.getfixturevalue("monkeypatch")
        if request.node.name in _PAGES_ON_OBSERVED_FRAMES:
            if not (folder := os.environ.get("BLENDEXTRACT_FRAMES")):
                pytest.skip("BLENDEXTRACT_FRAMES is not set")
            monkeypatch.setenv("BLENDEXTRACT_FRAMES", os.path.abspath(folder))
        monkeypatch.chdir(request.getfixturevalue("tmp_path"))
