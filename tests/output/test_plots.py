import sys
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from penalizedg._data.links import LINKS
from penalizedg._output.labels import Labels
from penalizedg._output.plots.effects import effect_axis

from ..helpers import fit, model, panel

DATA = panel()
RESULTS = fit(DATA, cov_struct="exchangeable")
BOOTSTRAP = RESULTS.bootstrap(10, rng=0)
PLOTS = {
    "path": RESULTS.plot_path,
    "forest": RESULTS.plot_effects,
    "curve": lambda **options: RESULTS.plot_effects("l2", **options),
    "overlap": RESULTS.plot_overlap,
    "frequencies": BOOTSTRAP.plot,
}


@pytest.mark.parametrize("name", PLOTS)
def test_draws_on_the_given_axes(name):
    figure, ax = plt.subplots()
    assert PLOTS[name](ax=ax) is figure and ax.has_data()
    figure.canvas.draw()


@pytest.mark.parametrize("name", PLOTS)
def test_names_the_extra_without_matplotlib(name, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ImportError, match=r"penalizedg\[plot\]"):
        patch.setitem(sys.modules, "matplotlib.pyplot", None)
        PLOTS[name]()


def test_path_labels_the_selected_and_marks_the_minimum():
    top, bottom = RESULTS.plot_path().axes
    assert sorted(text.get_text() for text in top.texts) == ["l1", "l2"]
    assert_allclose(bottom.lines[1].get_xydata(), [[RESULTS.pen_wt, RESULTS.dric]])


def test_forest_shows_the_average_and_the_subgroups():
    (ax,) = RESULTS.plot_effects(labels={"l1": "Cancer"}).axes
    thirds = np.searchsorted(DATA["l2"].quantile([1 / 3, 2 / 3], "lower"), DATA["l2"])
    expected = [RESULTS.average_effect(by)[["lower", "upper"]] for by in (None, "l1", thirds)]
    assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 0], np.vstack(expected))
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert names[:3] == ["Average effect", "Cancer: no", "Cancer: yes"]


def test_effect_along_a_variable_follows_its_transforms():
    results = model(DATA, "y ~ a * (l1 + l2 + I(l2 ** 2)) + l3").fit(0)
    grid, effect = results.plot_effects("l2").axes[0].lines[1].get_xydata().T
    assert_allclose([grid[0], grid[-1]], DATA["l2"].agg(["min", "max"]))
    assert_allclose(effect, results.get_effect({"l2": grid, "l1": DATA["l1"].mean()})["effect"])
    with pytest.raises(ValueError, match="'x1' is not a variable of a selected"):
        RESULTS.plot_effects("x1")


def test_effect_at_each_level():
    results = fit(DATA.assign(l1=DATA["l1"].map({0: "no", 1: "yes"})))
    assert [label.get_text() for label in results.plot_effects("l1").axes[0].get_xticklabels()] == [
        "no",
        "yes",
    ]


def test_overlap_counts_every_row():
    treated, untreated = (
        patch.get_data().values.sum() for patch in RESULTS.plot_overlap().axes[0].patches
    )
    assert (treated, -untreated) == (DATA["a"].sum(), (1 - DATA["a"]).sum())


@pytest.mark.parametrize("limits", [(0.22, 1.9), (0.4, 1.1), (0.9, 1.1), (0.1, 3)])
def test_a_ratio_axis_has_enough_ticks_to_read(limits):
    ax, design = plt.subplots()[1], replace(RESULTS._fitted.design, link=LINKS["log"])
    ax.plot(limits)
    effect_axis(ax, "y", design, Labels(), "")
    low, high = ax.get_ylim()
    assert sum(low <= tick <= high for tick in ax.get_yticks()) >= 4
