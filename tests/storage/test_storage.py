"""Saving and loading. The files in saved/ were written by released versions: never rewrite them."""

import dataclasses
import io
import json
import pickle
import pickletools
import re
import subprocess
import sys
import threading
import types

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from statsmodels.genmod import cov_struct as stock

import penalizedg
from penalizedg import DelayedEffects, SNMMPenalizedGResults
from penalizedg._storage import encoding, schema

from ..correlation.test_structures import PLUGINS, Fast, Minimal
from ..helpers import HERE, STRUCTURES, assert_same_fit, fit, model, panel

FORMULA = "y ~ a * (l1 + standardize(l2) + C(ward)) + bs(l3, df=4) + np.abs(x1) + halve(x2)"
STRUCTS = {
    **{name: lambda d, name=name: name for name in STRUCTURES},
    **PLUGINS,
    "distance": lambda d: stock.Autoregressive(lambda s, t: abs(s - t).sum() ** 0.5, grid=False),
    "minimal": lambda d: Minimal(False),
    "fast": lambda d: Fast(),
}


def fitted(name="exchangeable", n_subjects=60):
    data = panel(n_subjects, correlation=0.4).assign(ward=lambda d: d["visit"] // 2)
    options = {
        "cov_struct": STRUCTS[name](data),
        "dep_data": "ward",
        "eval_env": {"halve": lambda x: x / 2},
    }
    return data, model(data, FORMULA, **options).fit([0.6, 0.3])


def saved(results, **options):
    results.save(file := io.BytesIO(), **options)
    return file.getvalue()


@pytest.mark.parametrize("name", STRUCTS)
def test_round_trip(name, tmp_path):
    data, results = fitted(name)
    results.save(tmp_path / "fit.pkl")
    for loaded in (
        SNMMPenalizedGResults.load(tmp_path / "fit.pkl"),
        sm.load(str(tmp_path / "fit.pkl")),
        pickle.loads(pickle.dumps(results)),
    ):
        assert_same_fit(loaded, results, 0)
        assert str(loaded.summary()) == str(results.summary())
        assert type(loaded.cov_struct) is type(results.cov_struct)
    assert_series_equal(loaded.predict(data.iloc[:9]), results.fittedvalues.iloc[:9])
    assert_series_equal(loaded.resid, results.resid)
    assert_frame_equal(loaded.post_selection("one_step"), results.post_selection("one_step"))
    assert_same_fit(loaded.model.fit([0.6, 0.3]), results)


@pytest.mark.parametrize("name", STRUCTS)
def test_without_data_the_file_does_not_grow_with_the_rows(name):
    (data, results), (_, larger) = fitted(name), fitted(name, 180)
    contents = saved(results, remove_data=True)
    assert abs(len(saved(larger, remove_data=True)) - len(contents)) < 60
    loaded = pickle.loads(contents)
    assert str(loaded.summary(treatment_free=True)) == str(results.summary(treatment_free=True))
    assert_series_equal(loaded.predict(data), results.fittedvalues)
    assert loaded.t_test("a = 0").pvalue == results.t_test("a = 0").pvalue
    assert loaded.resid is None and loaded.model.exog is None
    with pytest.raises(ValueError, match="removed"):
        loaded.refit()


def test_remove_data_spares_the_other_fits_of_a_model():
    _, results = fitted()
    sibling = results.model.fit(0)
    results.remove_data()
    assert results.fittedvalues is None and len(sibling.resid) == sibling.nobs


def test_state_is_plain_data_with_a_format_number():
    contents = saved(fit(panel(), "y ~ a * (l1 + center(l2)) + np.exp(l3)", cov_struct="ar1"))
    operations = [operation.name for operation, _, _ in pickletools.genops(contents)]
    assert operations.count("STACK_GLOBAL") == 2 and "REDUCE" not in operations
    with pytest.raises(ValueError, match="format 6.*Upgrade"):
        pickle.loads(contents.replace(b"format\x94K\x05", b"format\x94K\x06"))


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"r{k}" for k in range(480)], name="row"),
        pd.date_range("2020", periods=480, tz="Europe/Paris"),
        pd.period_range("2020", periods=480, freq="M"),
        pd.CategoricalIndex(["u", "v"] * 240),
        pd.MultiIndex.from_product([range(120), list("abcd")], names=["p", "q"]),
    ],
    ids=lambda index: type(index).__name__,
)
def test_index_survives(index):
    results = fit(panel().set_axis(index))
    assert_series_equal(pickle.loads(saved(results)).resid, results.resid, check_freq=False)


def test_numbers_open_when_the_callers_code_is_gone(monkeypatch):
    module = types.ModuleType("lab_tools")
    module.Own = type("Own", (stock.Exchangeable,), {"__module__": "lab_tools"})
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "lab_tools", module)
        results = model(panel(), cov_struct=module.Own()).fit(0.3)
        contents = saved(results)
    loaded = pickle.loads(saved(pickle.loads(contents)))
    assert str(loaded.summary()) == str(results.summary())
    with pytest.raises(RuntimeError, match="Own.*lab_tools"):
        loaded.refit()


def test_bytecode_of_another_python_is_not_run(monkeypatch):
    data, results = fitted()
    with monkeypatch.context() as patch:
        patch.setattr(encoding, "_PYTHON", "3.01")
        contents = saved(results)
    loaded = pickle.loads(contents)
    assert_same_fit(loaded, results, 0)
    with pytest.raises((RuntimeError, ValueError), match="Python 3.01"):
        loaded.predict(data)


def test_failed_save_leaves_the_old_file(tmp_path):
    lock = threading.Lock()
    results = fit(panel(), "y ~ a * (l1 + same(l2))", eval_env={"same": lambda x: lock and x})
    (tmp_path / "fit.pkl").write_bytes(b"earlier")
    with pytest.raises(TypeError, match="Cannot save"):
        results.save(tmp_path / "fit.pkl")
    assert (tmp_path / "fit.pkl").read_bytes() == b"earlier"


@pytest.mark.parametrize("name", ["format_1", "format_1_plugin", "format_1_no_data"])
def test_files_of_released_versions_open_whole(name):
    loaded = SNMMPenalizedGResults.load(HERE / "saved" / f"{name}.pkl")
    expected = json.loads((HERE / "saved" / f"{name}.json").read_text())
    assert loaded.params.to_dict() == pytest.approx(expected["params"])
    assert_allclose(loaded.bse, np.array(expected["bse"], dtype=float))
    assert_allclose(loaded.dric_path["dric"], expected["dric"])
    assert_allclose(loaded.cov_struct.dep_params, expected["dep_params"])
    assert_allclose(loaded.predict(expected["new"]), expected["predicted"])
    assert "Selection path" in str(loaded.summary(treatment_free=True, propensity=True))
    if "resid" in expected:
        assert_allclose(loaded.resid, expected["resid"])
        assert_allclose(loaded.refit().params, loaded.params, atol=1e-5)


def printed_numbers(text):
    """Each number with a decimal point, and half of its last digit."""
    found = re.findall(r"(-?\d[\d,]*\.(\d+))(e[-+]\d+)?", text)
    return [
        (float((n + e).replace(",", "")), float(f"0.5e-{len(d)}") * float(f"1{e}"))
        for n, d, e in found
    ]


def without_plain_tests(released):
    """Less the modifiers' p-values and limits that ignored the selection."""
    lines = [line.split() for line in released.splitlines()]
    for words in filter(None, lines):
        if ":" in words[0].rstrip(":"):
            del words[4:7]
        elif {"yes", "no"} & set(words[5:6]):
            del words[3]
    return "\n".join(map(" ".join, lines))


def assert_has_numbers(summary, released):
    """The words are today's, and every number that the release printed is still there."""
    if "Adaptive G-estimation" in released or "allows for its selection" in str(summary):
        released = without_plain_tests(released)
    values, rounding = np.array(printed_numbers(str(summary))).T
    for value, half in printed_numbers(released):
        assert np.any(np.abs(values - value) <= (half + rounding) * 1.0001), value
    assert "Study: " in str(summary)


@pytest.mark.parametrize("name", ["format_1", "format_1_plugin", "format_1_no_data"])
def test_released_summaries(name):
    loaded = SNMMPenalizedGResults.load(HERE / "saved" / f"{name}.pkl")
    released = (HERE / "saved" / f"{name}.txt").read_text()
    assert_has_numbers(loaded.summary(treatment_free=True, propensity=True), released)


@pytest.mark.filterwarnings("ignore::penalizedg.PenalizedGWarning")
@pytest.mark.parametrize(
    "name", ["warning", "mcp", "wald", "stepwise", "splines", "weights", "classifier", "text"]
)
def test_released_files_with_each_option(name):
    first = SNMMPenalizedGResults.load(HERE / "saved" / f"format_1_{name}.pkl")
    expected = json.loads((HERE / "saved" / f"format_1_{name}.json").read_text())
    for loaded in (first, pickle.loads(saved(first))):
        assert_has_numbers(
            loaded.summary(treatment_free=True, propensity=True), expected["summary"]
        )
        assert loaded.params.to_dict() == pytest.approx(expected["params"], rel=1e-10)
        assert_allclose(loaded.bse, np.array(expected["bse"], dtype=float))
        assert_allclose(loaded.dric_path["dric"], expected["dric"])
        assert_allclose(loaded.predict(expected["new"]), expected["predicted"])
        assert_allclose(loaded.resid, expected["resid"], atol=1e-10)
        assert_allclose(loaded.refit().params, expected["refit"], atol=1e-6)
        assert_allclose(loaded.post_selection("one_step")["std_err"], expected["one_step"])


def test_import_paths_in_released_pickles_resolve():
    code = "import pickle, sys; print(*map(repr, pickle.load(open(sys.argv[1], 'rb'))))"
    file = HERE / "saved" / "format_1_objects.pkl"
    shown = subprocess.check_output([sys.executable, "-c", code, file], text=True)
    for name in ("SCAD(b=3.0)", "FastCovStruct", "OverlapWarning", "add_lags", "SNMMPenalizedG "):
        assert name in shown


def test_schema_fills_every_field():
    for record, keys in schema.RECORDS.values():
        fields = getattr(record, "_fields", None) or [f.name for f in dataclasses.fields(record)]
        assert set(fields) - set(keys.values()) <= schema.WORKING_FIELDS, record


FORMAT_2 = json.loads((HERE / "saved" / "format_2.json").read_text())


@pytest.mark.parametrize("name", ["adaptive", "count", "arms", "dose"])
def test_files_of_format_2_open_whole(name):
    loaded = SNMMPenalizedGResults.load(HERE / "saved" / f"format_2_{name}.pkl")
    expected = FORMAT_2[name]
    assert loaded.params.to_dict() == pytest.approx(expected["params"])
    assert_allclose(loaded.fittedvalues[:5], expected["fitted"])
    if name in ("adaptive", "arms"):  # asked anew, they have a correction that this format lacked
        assert "has no doubly robust correction" in " ".join(str(loaded.summary()).split())
    else:
        assert_allclose(loaded.average_effect("l1")["std_err"], expected["subgroups"], rtol=1e-5)
    assert_allclose(loaded.evidence["pvalue"], expected["evidence"])


def test_delayed_effects_of_format_2_open():
    loaded = DelayedEffects.load(HERE / "saved" / "format_2_delayed.pkl")
    assert_allclose(loaded.average_effect(cumulative=True)["upper"], FORMAT_2["delayed"])


@pytest.mark.parametrize("name", ["learned", "curved", "ratio"])
def test_format_2_keeps_its_own_numbers_through_another_save(name):
    first = SNMMPenalizedGResults.load(HERE / "saved" / f"format_2_{name}.pkl")
    expected = json.loads((HERE / "saved" / "format_2_whole.json").read_text())[name]
    for loaded in (first, pickle.loads(saved(first))):
        assert_has_numbers(
            loaded.summary(treatment_free=True, propensity=True), expected["summary"]
        )
        assert loaded.params.to_dict() == pytest.approx(expected["params"], rel=1e-12)
        assert_allclose(loaded.resid[:5], expected["resid"])
        assert_allclose(loaded.average_effect(), expected["average"])
        effects, errors = np.transpose(expected["subgroups"])[:2]
        assert np.all(
            np.abs(loaded.average_effect("l1")["effect"] - effects)
            < errors * np.abs(effects).clip(1)
        )
        assert_allclose(loaded.post_selection("one_step"), expected["one_step"], rtol=1e-5)


def are_todays(named):
    """All but the warning for a binary outcome, which has no successor."""
    gone = [each for each in named if each is not getattr(penalizedg, each.__name__, None)]
    return [each.__name__ for each in gone] == ["BinaryOutcomeWarning"]


def test_a_saved_warning_of_a_binary_outcome_opens_as_a_remark():
    summary = str(SNMMPenalizedGResults.load(HERE / "saved" / "format_1_warning.pkl").summary())
    assert "looks binary" in summary and "Warning: The outcome" not in summary


def test_other_objects_pickled_with_format_2_open():
    summary, report, test, *named = pickle.loads(
        (HERE / "saved" / "format_2_objects.pkl").read_bytes()
    )
    assert "a:l1" in summary.as_latex() and "Average effect" in report.as_html()
    assert test.term in ("l1", "l2")
    assert len(named) > 20 and are_todays(named)


FORMAT_3 = json.loads((HERE / "saved" / "format_3.json").read_text())


def opened(name, version=3):
    """A released file, and the same once it has been saved again."""
    first = pickle.loads((HERE / "saved" / f"format_{version}_{name}.pkl").read_bytes())
    return first, pickle.loads(pickle.dumps(first))


@pytest.mark.parametrize("name", ["adaptive", "clustered", "imputed", "published", "no_data"])
def test_files_of_format_3_open_whole(name):
    expected = FORMAT_3["adaptive" if name == "no_data" else name]
    for loaded in opened(name):
        assert_has_numbers(
            loaded.summary(treatment_free=True, propensity=True), expected["summary"]
        )
        assert loaded.params.to_dict() == pytest.approx(expected["params"], rel=1e-12)
        assert_allclose(loaded.predict(FORMAT_3["new"]), expected["predicted"])
        assert_allclose(loaded.average_effect(), expected["average"])
        assert_allclose(loaded.evidence["pvalue"], expected["evidence"])
        if name != "no_data":
            assert_allclose(loaded.resid[:5], expected["resid"])
            subgroups, saved_then = loaded.average_effect("b"), np.array(expected["subgroups"])
            assert_allclose(subgroups["effect"], saved_then[:, 0], rtol=1e-5)
            # A ratio's standard error is computed in today's way.
            assert_allclose(subgroups, saved_then, rtol=0.01 if name == "clustered" else 1e-5)


def test_a_released_fit_answers_what_its_release_could_not():
    results = SNMMPenalizedGResults.load(HERE / "saved" / "format_3_adaptive.pkl")
    assert results.modification_test().pvalue < 0.001
    average = results.average_effect()["effect"].item()
    assert results.individual_effects()["effect"].mean() == pytest.approx(average)
    assert "y is measured repeatedly" in repr(results.study)


def test_a_rule_and_delayed_effects_of_format_3_open_whole():
    for rule, delayed in zip(opened("rule"), opened("delayed"), strict=True):
        assert_has_numbers(rule.summary(), FORMAT_3["rule"]["summary"])
        assert_allclose(rule.value, FORMAT_3["rule"]["value"])
        assert rule.assign(FORMAT_3["new"]).tolist() == FORMAT_3["rule"]["assigned"]
        assert rule.assign({"x": [0.0], "b": [0]}).tolist() == [0]
        assert_has_numbers(delayed.summary(), FORMAT_3["delayed"])


def test_other_objects_pickled_with_format_3_open():
    test, scad, mcp, *named, rule = opened("objects")[0]
    assert test.pvalue < 0.001 and (scad, mcp) == (penalizedg.SCAD(3.0), penalizedg.MCP(2.0))
    assert len(named) > 25 and are_todays(named)
    assert rule.__name__ == "TreatmentRule"


FORMAT_4 = json.loads((HERE / "saved" / "format_4.json").read_text())
STUDIES = {
    "dropout": "y is measured repeatedly, until a death in dead",
    "trends": "a changes at most once, and never back",
    "trends_dropout": "Assumes:   parallel trends",
    "event": "y is an event that ends follow-up, and dead is a competing event",
    "imputed": "80 subjects had up to 4 visits",
    "unplanned": "24 were lost",
}


@pytest.mark.filterwarnings("ignore::penalizedg.PenalizedGWarning")
@pytest.mark.parametrize("name", STUDIES)
def test_files_of_format_4_open_whole(name):
    expected = FORMAT_4[name]
    for loaded in opened(name, 4):
        assert STUDIES[name] in " ".join(repr(loaded.study).split("\n" + " " * 11))
        assert loaded.params.to_dict() == pytest.approx(expected["params"], rel=1e-12)
        assert_allclose(loaded.bse.fillna(0), expected["bse"])
        over = "treated" if "trends" in name else "all"
        assert_allclose(loaded.average_effect(over=over), expected["average"])
        assert_allclose(loaded.evidence["pvalue"], expected["evidence"])
        assert_allclose(loaded.get_effect(FORMAT_4["new"]), expected["effects"])
        assert_allclose(loaded.resid[:5], expected["resid"])
        assert_allclose(loaded.average_effect("b", over="all"), expected["subgroups"], rtol=1e-5)
        assert loaded.attrition_table().to_numpy().tolist() == expected["attrition"]
        assert loaded.sample_flow().to_numpy().tolist() == expected["flow"]
        if expected["sustained"]:
            found = loaded.sustained_effects(2, over="all")[["effect", "std_err"]]
            assert_allclose(found, expected["sustained"], rtol=1e-5)
        if "strategies" in expected:
            found = loaded.compare_strategies({"never": 0, "given": None}, 2).means
            found, old = found[["mean", "std_err"]].to_numpy(), np.array(expected["strategies"])
            if loaded.study.outcome.ends_follow_up:  # today's risks are from the log odds
                assert np.all(np.abs(found[:2, 0] - old[:2, 0]) < old[:2, 1] / 2)
                found, old = found[2:], old[2:]
            assert_allclose(found, old, rtol=1e-5)
    assert "Methods" in loaded.report().as_html() and len(loaded.treatment_rule().value) == 3


def test_answers_of_format_4_open_whole():
    for rule, comparison, delayed, bare in zip(
        *(opened(name, 4) for name in ("rule", "comparison", "delayed", "no_data")), strict=True
    ):
        assert_allclose(rule.value, FORMAT_4["rule"]["value"])
        assert_allclose(rule.params, FORMAT_4["rule"]["params"])
        assert rule.assign(FORMAT_4["new"]).tolist() == FORMAT_4["rule"]["assigned"]
        assert_allclose(comparison.means.drop(columns="time"), FORMAT_4["comparison"]["means"])
        assert_allclose(comparison.effects.drop(columns="time"), FORMAT_4["comparison"]["effects"])
        assert_allclose(delayed.average_effect(), FORMAT_4["delayed"])
        assert_allclose(bare.average_effect(over="treated"), FORMAT_4["trends"]["average"])
        assert "competing event" in str(comparison.summary())
        assert "parallel trends" in str(bare.summary())
        assert all("Study: " in str(each.summary()) for each in (rule, delayed))


def test_other_objects_pickled_with_format_4_open():
    placebo, test, summary, feedback, bootstrap, unfitted, *named = opened("objects", 4)[0]
    assert placebo.effects.shape[0] == 1 and test.term == "x" and "a:x" in str(summary)
    assert feedback.df == 3 and len(bootstrap.params) == 5 and unfitted.fit(0).nobs == 120
    assert len(named) > 25 and are_todays(named)
