"""What a manuscript needs."""

import html
import io
import pickle
import re

import docx
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression
from statsmodels.iolib.table import SimpleTable

from penalizedg import (
    SNMMPenalizedGResults,
    SparseModifierWarning,
    simulation,
    summary_table,
    to_word,
)
from penalizedg._output.labels import Labels
from penalizedg._output.methods import methods

from ..helpers import HERE, model, panel

HOSTILE = "<script>$a_b & \\frac$</script>"
LABELS = {"a": "Drug", "y": "Pain", "l1": HOSTILE, "l2": "Age"}
DATA = panel().assign(site=lambda d: np.array(["north", "south", "west"])[d["id"] % 3])
RESULTS = model(DATA, "y ~ a * (l1 + center(l2) + site) + l3", propensity="l1 + l2").fit_adaptive()


def word_text(file):
    document = docx.Document(file)
    cells = [cell.text for table in document.tables for row in table.rows for cell in row.cells]
    return [paragraph.text for paragraph in document.paragraphs] + cells


def test_sample_flow_adds_up():
    data = DATA.assign(
        l3=DATA["l3"].mask(DATA["id"] < 2),
        x1=DATA["x1"].mask(DATA["id"].between(1, 5) & (DATA["visit"] == 0)),
    )
    results = model(data, subset=data["id"] < 110, weights=1 * (data["id"] != 50)).fit(0)
    flow = results.sample_flow()
    assert flow.T.to_dict("list") == {
        "given": [480, 120],
        "outside subset": [40, 10],
        "weight of zero": [4, 1],
        "missing l3": [8, 2],
        "missing x1": [4, 0],
        "used": [424, 107],
    }
    assert "l3 (8 rows), x1 (5 rows)" in str(results.summary())


@pytest.mark.parametrize("visits", ["all", "first"])
def test_baseline_table_matches_pandas(visits):
    data = DATA if visits == "all" else DATA[DATA["visit"] == 0]
    table, arms = RESULTS.baseline_table(visits=visits, labels=LABELS), data.groupby("a")
    mean, spread = arms["l2"].mean(), arms["l2"].std()
    age = table.loc["Age, mean (SD)"]
    assert_allclose(
        np.array(re.findall(r"[-\d.]+", age["Drug: 1"]), float), [mean[1], spread[1]], atol=0.005
    )
    assert age["std_diff"] == pytest.approx((mean[1] - mean[0]) / np.sqrt((spread**2).mean()))
    west = data.loc[data["a"] == 0, "site"] == "west"
    assert table.loc["site: west, n (%)", "Drug: 0"] == f"{west.sum()} ({west.mean():.1%})"
    assert table.loc["Subjects", "Drug: 1"] == str(arms["id"].nunique()[1])


def test_balance_shows_what_the_propensity_lacks():
    sample = simulation.count(3000, rng=0)
    table = sample.model(propensity="l1 + l2 + l3").fit(0).balance()
    assert table.index[table["by_construction"]].tolist() == ["l1", "l2", "l3"]
    assert table["after"].abs().idxmax() == "l3^2" and table.loc["l3^2", "after"] > 0.3
    data = sample.data
    product = (data["l1"] - data["l1"].mean()) * (data["l2"] - data["l2"].mean())
    arms = product.groupby(data["a"])
    expected = arms.mean().diff()[1] / np.sqrt(arms.var(ddof=0).mean())
    assert table.loc["l1:l2", "before"] == pytest.approx(expected)
    dose = simulation.dose(rng=0)
    results = dose.model().fit(0)
    doses = (dose.data["a"], dose.data["a"] - results.propensity_scores)
    expected = [dose.data["x1"].corr(each) for each in doses]
    assert_allclose(results.balance()[["before", "after"]].loc["x1"], expected)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("a:center(l2)", "Drug \N{MULTIPLICATION SIGN} Age (centred)"),
        ("np.log(l2 + 1)", "log(Age + 1)"),
        ("I(l2 ** 2)", "Age^2"),
        ("C(l2, Treatment(3))[T.a:b]", "Age: a:b"),
        ("Q('l2')", "Age"),
        ("cr(l2, df=5)", "a spline of Age"),
        ("I((l2.quantile(0.1) - l2).clip(0) ** 3)", "the lower tail of Age"),
        ("l22:np.exp(x)", "l22:np.exp(x)"),
    ],
)
def test_labels_reach_transformed_terms(term, expected):
    assert Labels(LABELS)(term) == expected


def test_report_is_one_page_with_everything_escaped(tmp_path):
    figures = plt.get_fignums()
    report = RESULTS.report(tmp_path / "r.html", title=HOSTILE, labels=LABELS)
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "<script" not in page and html.escape(HOSTILE) in page and plt.get_fignums() == figures
    assert re.findall(r'(?:src|href)="(\w+)', page) == ["data"] * 3
    average = f"{RESULTS.average_effect().iloc[0, 0]:.4f}"
    report.save(tmp_path / "r.docx")
    texts = word_text(tmp_path / "r.docx")
    for expected in (
        HOSTILE,
        average,
        report.methods,
        "Age (centred)",
        "Modifiers",
        "Given",
        *report.references,
    ):
        assert expected in texts and html.escape(expected) in page
    assert len(docx.Document(tmp_path / "r.docx").inline_shapes) == 3
    with pytest.raises(ValueError, match=r"\.html or \.docx"):
        report.save(tmp_path / "r.pdf")


def test_report_opens_with_the_finding():
    opening = re.search(r"</h1>\s*<p>(.*?)</p>", RESULTS.report().as_html())[1]
    pattern = r"On average over 120 .* changed y by (\S+) \(95% interval (\S+) to (\S+), which incl"
    shown = np.array(re.match(pattern, opening.replace("\N{MINUS SIGN}", "-")).groups(), float)
    assert_allclose(
        shown, RESULTS.average_effect().iloc[0][["effect", "lower", "upper"]], atol=0.005
    )
    assert "The effect differed by l1 and center(l2)." in opening and "warning" not in opening


def test_report_keeps_the_warnings_without_the_rows():
    with pytest.warns(SparseModifierWarning) as caught:
        results = model(DATA.assign(rare=1 * (DATA["id"] < 4)), "y ~ a * (l1 + rare)").fit(0)
    results.remove_data()
    page = results.report().as_html()
    assert html.escape(str(caught[0].message)) in page and "were removed" in page


def test_a_released_file_gives_a_report():
    loaded = SNMMPenalizedGResults.load(HERE / "saved" / "format_1.pkl")
    assert "Average effect in subgroups" in pickle.loads(pickle.dumps(loaded)).report().as_html()


def test_every_table_goes_to_word():
    frames = [RESULTS.sample_flow(), RESULTS.baseline_table(), RESULTS.balance(), RESULTS.evidence]
    for frame in [*frames, RESULTS.post_selection(), RESULTS.summary_frame()]:
        to_word(frame, file := io.BytesIO(), title="Table\x00 1")
        assert {*frame.index, *frame.columns, "Table\ufffd 1"} <= set(word_text(file))
    for summary in (RESULTS.summary(labels=LABELS), summary_table(RESULTS, labels=LABELS)):
        summary.tables.append(SimpleTable([["mine", 1]]))
        to_word(summary, file := io.BytesIO())
        assert {"mine", f"Drug \N{MULTIPLICATION SIGN} {HOSTILE}"} <= set(word_text(file))
        for export in (summary.as_text, summary.as_html, summary.as_csv, summary.as_latex):
            assert "mine" in export()


def test_nothing_is_clipped_with_long_names():
    labels = {name: f"A very long description of the variable called {name}, in $" for name in DATA}
    published = model(DATA).fit(n_pen_wt=20)
    figures = [
        RESULTS.plot_effects(labels=labels),
        RESULTS.plot_effects("l2", labels=labels),
        RESULTS.plot_effects("l1", labels=labels),
        RESULTS.plot_overlap(labels=labels),
        RESULTS.bootstrap(2, rng=0).plot(labels=labels),
        RESULTS.delayed_effects(1).plot(labels=labels),
        published.plot_path(labels=labels),
    ]
    for figure in figures:
        figure.draw_without_rendering()
        (left, bottom), (right, top) = figure.get_tightbbox().get_points()
        width, height = figure.get_size_inches()
        assert left >= 0 and bottom >= 0 and right <= width and top <= height
        assert any("A very long" in t.get_text() for t in figure.findobj(plt.Text))
    legend = RESULTS.plot_overlap(labels={"a": "union"}).axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["union", "no union"]
    plt.close("all")


def paragraph(results):
    return methods(results._fitted, 0.05, Labels())


@pytest.mark.filterwarnings("ignore::penalizedg.PenalizedGWarning")
@pytest.mark.parametrize(
    ("of_model", "of_fit", "gains", "loses"),
    [
        ({}, {"penalty": "mcp"}, "Zhang", "Fan"),
        ({}, {"criterion": "wald"}, "Wald information", "DRIC"),
        ({}, {"criterion": "stepwise"}, "stepwise search", "DRIC"),
        ({}, {"pen_wt": 0.1}, "fixed at 0.1", "DRIC"),
        ({}, {"pen_wt": 0}, "no selection", "SCAD"),
        ({}, {"standardize": False}, "raw coefficients", "standardised"),
        ({}, {"cov_type": "bias_reduced"}, "Mancl", "from a sandwich"),
        ({}, {"cov_type": "paper"}, "penalized sandwich", "from a sandwich"),
        ({}, {"unpenalized": "x1"}, "always kept x1", None),
        ({}, {"error_rate": 0.1}, "about 10%", "SCAD"),
        ({"cov_struct": "ar1"}, {}, "autoregressive", "independence"),
        ({"cov_struct": "exchangeable", "weighting": "sequential"}, {}, "earlier residuals", None),
        ({"propensity_scores": 0.5}, {}, "taken as known", "estimated propensity"),
        ({"propensity_model": LogisticRegression()}, {}, "Chernozhukov", "pooled logistic"),
        ({"propensity": "l1"}, {}, "regression on l1.", "regression on l1, l2"),
        ({"weights": DATA["id"] + 1}, {}, "were weighted", None),
        ({"spline_df": 3}, {}, "a spline of l2", None),
        ({"link": "log", "exposure": "t"}, {}, "exposure, t.", "difference in means"),
        ({"formula": "y ~ t * l1", "treatment": "t"}, {}, "expected dose", "probability"),
        (
            {"formula": "y ~ site * l1", "treatment": "site"},
            {},
            "west against north",
            "pooled logistic",
        ),
    ],
)
def test_methods_follow_the_options(of_model, of_fit, gains, loses):
    data = DATA.assign(y=DATA["y"].abs(), t=np.exp(DATA["x2"] / 4))
    plain = " ".join(np.hstack(paragraph(model(data).fit(n_pen_wt=5))))
    written = model(data, **of_model)
    results = (
        written.fit_adaptive(**of_fit)
        if "error_rate" in of_fit
        else written.fit(n_pen_wt=5, **of_fit)
    )
    text = " ".join(np.hstack(paragraph(results)))
    assert gains in text and gains not in plain
    assert loses is None or (loses in plain and loses not in text)


def test_autoregression_is_shown_at_the_median_gap():
    plain, fine = (
        model(DATA.assign(visit=DATA["visit"] * unit), cov_struct="ar1").fit(0)
        for unit in (1, 1e-4)
    )
    assert f"{plain.cov_struct.dep_params:.3f} at gap 0.0001" in str(fine.summary())
