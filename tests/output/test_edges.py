"""Tables of awkward variables, names and sizes."""

import csv
import io
import shutil
import subprocess

import dask.dataframe as dd
import docx
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from penalizedg import summary_table, to_word
from penalizedg._output.formats.tables import Report, Table
from penalizedg._output.labels import Labels

from ..helpers import model, panel

pytestmark = pytest.mark.filterwarnings("ignore::penalizedg.PenalizedGWarning")
DATA = panel().assign(age=lambda d: 30 + d["id"] * 7 % 50)
X = "\N{MULTIPLICATION SIGN}"


def baseline(data, terms, **options):
    return model(data, f"y ~ a * l2 + {terms}", treatment="a", **options).fit(0).baseline_table()


def share(rows):
    return f"{rows.sum()} ({rows.mean():.1%})"


def in_word(table, **options):
    to_word(table, file := io.BytesIO(), **options)
    tables = docx.Document(file).tables
    return [[[cell.text for cell in row.cells] for row in each.rows] for each in tables]


@pytest.mark.parametrize(
    ("codes", "term"),
    [
        ([999], "I(age == 999)"),
        ([99], "I(age != 99)"),
        ([-9], "I(age == -9)"),
        ([0], "I(age == 0)"),
        ([-9, -8], "I(age < 0)"),
        ([998, 999], "I(age > 900)"),
        ([-1, 999], "age.isin([-1, 999])"),
        ([999], "I(age == unknown)"),
    ],
)
def test_a_code_with_its_own_term_is_not_in_the_mean(codes, term):
    coded = DATA["id"] < 10
    data = DATA.assign(age=DATA["age"].mask(coded, np.resize(codes, len(DATA))))
    table = baseline(data, f"age + {term}", eval_env={"unknown": 999})
    real = data[~coded].groupby("a")["age"]
    mean, spread = real.mean(), real.std()
    assert table.loc["age, mean (SD)", "a: 1"] == f"{mean[1]:.1f} ({spread[1]:.1f})"
    assert table.loc["age, mean (SD)", "std_diff"] == pytest.approx(
        (mean[1] - mean[0]) / np.sqrt((spread**2).mean())
    )
    for code in codes:
        row = table.loc[f"age: {code} (not in the mean), n (%)"]
        assert row["a: 0"] == share(data.loc[data["a"] == 0, "age"] == code)


@pytest.mark.parametrize(
    ("values", "term"),
    [
        (range(10), "I(k == 9)"),
        (range(10), "I(k == 0)"),
        ([0, 3, 6, 9], "I(k == 9)"),
        (range(-3, 4), "I(k < 0)"),
        (range(-1, 6), "I(k == 1)"),
        (range(60, 100), "I(k > 95)"),
        ([1, 2, 3, 999], "I(k ** 2)"),
    ],
)
def test_real_values_stay_in_the_mean(values, term):
    data = DATA.assign(k=np.resize(values, len(DATA)))
    table = baseline(data, f"k + {term}")
    assert list(table.index[3:]) == ["k, mean (SD)"]
    mean = table.iloc[3, 0].split()[0]
    assert mean == f"{data['k'].mean():.{len(mean.partition('.')[2])}f}"


@pytest.mark.parametrize("term", ["C(site)", "site.astype('category')", "name"])
def test_a_wide_factor_has_all_its_levels(term):
    data = DATA.assign(site=DATA["id"] % 110).assign(name=lambda d: d["site"].map("s{}".format))
    column = "name" if term == "name" else "site"
    found = baseline(data, term)["a: 1"].drop(["Rows", "Subjects", "l2, mean (SD)"]).to_dict()
    treated = data.loc[data["a"] == 1, column]
    assert found == {f"{column}: {k}, n (%)": share(treated == k) for k in data[column]}


def test_transformed_text_codes_and_years_on_both_backends():
    data = DATA.assign(
        site=DATA["id"] % 60,
        code=DATA["id"].map(lambda k: f"{'uv'[k % 7 < 3]}{k}"),
        age=DATA["age"].mask(DATA["id"] < 5, 999),
        year=2018 + DATA["visit"],
    )
    terms = "C(site) + code.str.startswith('u') + age + I(age == 999) + year"
    table = baseline(data, terms)
    assert table.loc["code, distinct values", "a: 1"] == str(data.groupby("a")["code"].nunique()[1])
    assert table.loc["year, mean (SD)", "Overall"] == "2019.50 (1.12)"
    assert_frame_equal(baseline(dd.from_pandas(data, 3), terms), table)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("curve(age)", "Age (curve)"),
        ("a:curve(age)[0]", f"Drug {X} Age (curve), part 1"),
        ("age:south", f"Age {X} south"),
        ("I(age > 62)", "Age > 62"),
        ("a:I(age > 62)[T.True]", f"Drug {X} (Age > 62)"),
        ("a:age > 62[T.True]", f"Drug {X} (Age > 62)"),
        ("a:I((age > 62) * (bmi - 27))", f"Drug {X} (Age > 62) {X} (BMI - 27)"),
        ("I(site == 'old age: a')", "Site == 'old age: a'"),
        ("site[T.a: old age]:age", f"Site: a: old age {X} Age"),
        ("site[T.(30, 50]]:age", f"Site: (30, 50] {X} Age"),
        ("site[T.O'Hare]:age", f"Site: O'Hare {X} Age"),
        ("center(age).clip(a=0)", "center(Age).clip(a=0)"),
        ("age^2", "Age^2"),
        *((text, text) for text in ("old age", "low-age", "high (age)", "age: 1", "a vs b")),
    ],
)
def test_labels_reach_variables_and_nothing_else(term, expected):
    assert Labels({"a": "Drug", "age": "Age", "bmi": "BMI", "site": "Site"})(term) == expected


def test_labels_reach_the_treatments_levels_and_no_others():
    data = DATA.assign(a=DATA["a"].map({0: "age", 1: "trt"}))
    data["grp"] = data["l1"].map({0: "old age", 1: "trt"})
    results = model(data, "y ~ a * grp + age", treatment="a").fit(0)
    labels = {"a": "Drug", "age": "Years", "grp": "Group", "trt": "Treated"}
    table = results.baseline_table(labels=labels)
    assert list(table.columns[1:3]) == ["Drug: age", "Drug: Treated"]
    rows = ["Group: old age, n (%)", "Group: trt, n (%)", "Years, mean (SD)"]
    assert list(table.index[2:]) == rows
    for frame in (table, results.baseline_table()):
        (cells,) = in_word(frame, labels=labels)
        assert cells[0][3] == "Drug: Treated" and [row[0] for row in cells[3:]] == rows
    three = model(data.assign(a=data["a"].mask(data["x1"] > 1, "x")), "y ~ a * l2", treatment="a")
    assert in_word(three.fit(0).average_effect(), labels=labels)[0][1][0] == "Drug: Treated"
    assert in_word(results.average_effect("grp"), labels=labels)[0][1][0] == "old age"
    assert Labels(labels, results._fitted.design)("a[T.trt]:grp[T.trt]") == (
        f"Drug: Treated {X} Group: trt"
    )
    binary, labels = model(DATA).fit(0), {0: "Control", 1.0: "Treated"}
    assert list(binary.baseline_table(labels=labels))[1:3] == ["a: Control", "a: Treated"]
    assert Labels(labels).arms(binary._fitted.design.treatment) == ["Control", "Treated"]
    assert ["Reference level", "Control"] in summary_table(binary, labels=labels).tables[0].data
    lags = in_word(binary.delayed_effects(1).average_effect(), labels=labels)[0]
    assert [row[0] for row in lags] == ["lag", "0", "1"]


def test_cells_of_each_type_in_word():
    frame = pd.DataFrame(
        {
            "year": [2018, 2019],
            "n_subjects": [1200, 3],
            "pvalue": [0.0001, 1.0],
            "shown_pvalue": ["yes", "no"],
            "pvalue_arm": [-2.5, 0.5],
            "confirmed": [True, False],
            "rivals": [("age", "I(age > 62)"), ()],
        },
        pd.Index([2018.0, 2018.5], name="wave"),
    ).reindex([2018.0, 2018.5, 2020.0])
    before = frame.copy()
    assert in_word(frame, labels={"age": "Age"})[0][1:] == [
        ["2018", "2018", "1,200", "<0.001", "yes", "-2.500", "yes", "Age, Age > 62"],
        ["2018.5", "2019", "3", "1.000", "no", "0.500", "no", ""],
        ["2020", *[""] * 7],
    ]
    assert_frame_equal(frame, before)
    covariance = pd.DataFrame([[0.0002]], ["pvalue"], ["pvalue"])
    assert in_word(covariance)[0][1] == ["pvalue", "2.00e-04"]


def test_a_name_with_pvalue_in_the_report():
    results = model(DATA.rename(columns={"a": "pvalue"}), "y ~ pvalue * l2").fit(0)
    assert "pvalue: 1" in results.report().as_html()


@pytest.mark.parametrize("width", [62, 63, 130])
def test_word_gets_every_cell_in_at_most_63_columns(width):
    frame = pd.DataFrame(np.arange(2 * width).reshape(2, -1), ["u", "v"]).add_prefix("c")
    tables = in_word(frame)
    assert max(len(rows[0]) for rows in tables) <= 63 and (len(tables) == 1) == (width == 62)
    blocks = [pd.DataFrame(rows[1:], columns=rows[0]).set_index("") for rows in tables]
    assert_frame_equal(pd.concat(blocks, axis=1).astype("int64").rename_axis(None), frame)


@pytest.mark.parametrize("name", ["pain\r=1+1", "pain\n=1", 'a"\r\nb', "\t=1+1", " @x", "\r-A1"])
def test_a_name_stays_in_its_cell(name):
    report = Report([Table([[name, "-1.5"]], "lr"), name])
    shown = "'" * (not name[0].isalpha()) + name
    rows = csv.reader(io.StringIO(report.as_csv(), newline=""))
    assert [row for row in rows if row] == [[shown, "-1.5"], [shown]]
    assert len(report.tables[0].as_text().splitlines()) == 3


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("BMI ≥ 30 ≠ x", r"BMI $\geq$ 30 $\neq$ x"),
        ("β λ Δ \N{GREEK CAPITAL LETTER RHO}", r"$\beta$ $\lambda$ $\Delta$ P"),
        ("CO₂ 10⁴", r"CO\textsubscript{2} 10\textsuperscript{4}"),
        ("a\n\nb\x00c\ufeff", "a  b c"),
        ("Le\N{COMBINING ACUTE ACCENT}vesque", "Lévesque"),
        ("年", r"\penalizedgchar{年}{{[}U+5E74]}"),
    ],
)
def test_latex_spells_what_it_cannot_read(name, expected):
    assert f"\n{expected} \\\\\n" in Table([[name]], "l").as_latex_tabular()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_pdflatex_sets_any_character(tmp_path):
    codes = [*range(0x500), *range(0x1D00, 0x2300), 0x2A7D, 0x5E74, 0xD800, 0xFB01, 0x1F600]
    names = ["".join(map(chr, codes[k : k + 20])) for k in range(0, len(codes), 20)]
    report = Report([Table([[name] for name in names], "l", title="年β"), *names])
    source = (
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{report.as_latex()}"
    )
    (tmp_path / "t.tex").write_text(source + r"\end{document}", "utf-8")
    command = ["pdflatex", "-draftmode", "-interaction=nonstopmode", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
    assert not done.returncode, [line for line in done.stdout.splitlines() if line[:1] == b"!"]
