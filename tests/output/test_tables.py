import csv
import io
import re
from html.parser import HTMLParser

import docx
import numpy as np
import pandas as pd
import pytest
from statsmodels.iolib.summary import Summary

from penalizedg import compare_cov_structs, simulation, summary_table, to_word

from ..helpers import fit, model, panel

DATA = panel()
RESULTS = fit(DATA, cov_struct="exchangeable")
AWKWARD = "=b_2 % <i>&"


def row(text, name):
    return next(line.split() for line in str(text).splitlines() if line.startswith(name + " "))


def test_summary_reports_the_fit():
    summary = RESULTS.summary()
    text = str(summary)
    assert isinstance(summary, Summary) and len(summary.tables) == 4
    for fact in (
        "Exchangeable",
        "SCAD",
        "robust",
        f"{RESULTS.dric:.4f}",
        f"{RESULTS.cov_struct.dep_params:.3f}",
    ):
        assert fact in str(summary.tables[0])
    expected = RESULTS.summary_frame().loc["a:l2", ["coef", "std_err", "lower", "upper"]]
    assert np.array(row(text, "a:l2"))[[1, 2, 5, 6]].tolist() == [
        f"{value:.4f}" for value in expected
    ]
    assert "Dropped candidates: l3, x1, x2" in text and text.count("ignore selection") == 1
    assert "Intercept" not in text
    assert str(RESULTS.summary(treatment_free=True, propensity=True)).count("Intercept") == 2


def test_path_has_one_line_per_model_and_marks_the_chosen():
    lines = RESULTS.summary().tables[2].data[1:]
    assert len(lines) == len((RESULTS.params_path != 0).drop_duplicates())
    (chosen,) = (line for line in lines if line[-1] == "chosen")
    assert chosen[1:5] == ["2", f"{RESULTS.pen_wt:.4f}", "9.00", f"{RESULTS.dric:.4f}"]


@pytest.mark.parametrize("criterion", ["dric", "stepwise"])
def test_summary_fits_80_columns(criterion):
    sample = simulation.standard(rng=0)
    results = sample.model(cov_struct="unstructured", weighting="sequential").fit(
        criterion=criterion, cov_type="bias_reduced"
    )
    text = str(results.summary(treatment_free=True, propensity=True, post_selection=True))
    assert max(map(len, text.splitlines())) <= 80


def test_small_coefficients_are_not_printed_as_zero():
    results = fit(DATA.assign(l2=DATA["l2"] * 1e6))
    assert float(row(results.summary(), "a:l2")[1]) == pytest.approx(
        results.params["a:l2"], rel=0.01
    )
    assert float(row(summary_table([results]), "a:l2")[1]) == pytest.approx(
        results.params["a:l2"], rel=0.01
    )


def test_post_selection_replaces_the_naive_intervals():
    text = str(RESULTS.summary(post_selection="simultaneous"))
    assert row(text, "a:l1")[-1] == f"{RESULTS.post_selection().loc['a:l1', 'upper']:.4f}"
    assert "ignore selection" not in text and "simultaneous" in text


def test_awkward_names_stay_plain_text():
    results = fit(DATA.rename(columns={"l2": AWKWARD}), f"y ~ a * (l1 + Q('{AWKWARD}') + l3)")
    for report in (results.summary(title=AWKWARD), summary_table([results], labels={"a": AWKWARD})):
        texts = []
        parser = HTMLParser()
        parser.handle_data = texts.append
        parser.feed(report.as_html())
        assert AWKWARD in texts and "<i>" not in report.as_html()
        cells = [cell for line in csv.reader(io.StringIO(report.as_csv())) for cell in line]
        assert "'" + AWKWARD in cells and not any(cell.startswith(("=", "+")) for cell in cells)
        assert r"=b\_2 \% \textless{}i\textgreater{}\&" in report.as_latex()
        assert not re.search(r"(?<!\\)[_%<]", report.as_latex())


def test_results_show_as_their_summary_in_a_notebook():
    assert RESULTS._repr_html_() == RESULTS.summary().as_html()


def test_fits_side_by_side():
    one = model(DATA, "y ~ a * (l1 + l2 + l3)").fit(unpenalized="l3")
    table = summary_table({"Exch": RESULTS, "Indep": one}, labels={"a": "Drug", "l1": "Cancer"})
    data = {line[0]: line[1:] for line in table.tables[0].data}
    assert data[""] == ["Exch", "Indep"] and data["Drug \N{MULTIPLICATION SIGN} l3"][0] == "-"
    assert (
        data["Drug \N{MULTIPLICATION SIGN} Cancer"][1]
        == f"{one.params['a:l1']:.3f} ({one.bse['a:l1']:.3f})"
    )
    assert all(rule in table.as_latex() for rule in (r"\toprule", r"\midrule", r"\bottomrule"))
    low, high = RESULTS.post_selection(alpha=0.1).loc["a:l2", ["lower", "upper"]]
    intervals = summary_table(RESULTS, show="interval", post_selection=True, alpha=0.1)
    assert f"[{low:.3f}, {high:.3f}]" in str(intervals)
    with pytest.raises(ValueError, match="a name for each"):
        summary_table([RESULTS], ["one", "two"])


def test_labels_reach_the_levels_of_a_factor():
    data = DATA.assign(l1=DATA["l1"].map({0: "none", 1: "stage:2"}))
    table = summary_table(fit(data, "y ~ a * (C(l1) + l2) + l3"), labels={"l1": "Cancer"})
    assert (
        "a \N{MULTIPLICATION SIGN} Cancer: stage:2 " in str(table)
        and row(table, "Reference")[-1] == "0"
    )


def test_structures_are_ranked_by_the_log_determinant():
    base = model(DATA)
    table = compare_cov_structs(base, ["independence", "exchangeable"], n_pen_wt=25)
    assert list(table.index) == ["Exchangeable", "Independence"]
    full = model(DATA, cov_struct="exchangeable").fit(0, cov_type="bias_reduced")
    assert table["log_det"].iloc[0] == pytest.approx(
        np.linalg.slogdet(full.cov_params().iloc[6:, 6:])[1]
    )
    pd.testing.assert_series_equal(table["results"].iloc[0].params, RESULTS.params)
    assert base.fit().cov_struct.dep_params is None


def test_word_gives_a_crowded_table_room_for_its_names_and_even_rows():
    cells = {f"Drug: arm {k}": ["-0.030 (0.630)"] for k in range(4)} | {"Std. diff.": [""]}
    to_word(pd.DataFrame(cells, ["Age, mean (SD)"]), file := io.BytesIO())
    (table,) = docx.Document(file).tables
    widths = [column.width.inches for column in table.columns]
    assert widths[0] > 1.2 and min(widths[1:5]) > 1.1
    assert {cell.paragraphs[0].style.font.size.pt for cell in table.rows[1].cells} == {9}
