"""Settings for the tests and for the examples in the manual and the docstrings."""

import gc

import matplotlib
import pytest

matplotlib.use("Agg")


def pytest_collection_finish():
    gc.freeze()  # or every full collection walks through all that has been imported


@pytest.fixture(autouse=True)
def _leave_nothing_behind(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
