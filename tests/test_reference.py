"""Agreement with the authors' R package."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from penalizedg import CorrelationRepairWarning, SNMMPenalizedG, datasets

from .helpers import HERE

FILES = sorted(path for path in (HERE / "reference").glob("*.json") if path.stem != "staged")


def load(name, **changes):
    spec = {**json.loads((HERE / "reference" / f"{name}.json").read_text()), **changes}
    if spec["data"] == "wagepan":
        data = datasets.load_union_wages()
    else:
        data = pd.read_csv(HERE / "reference" / spec["data"])
    model = SNMMPenalizedG.from_formula(
        f"{spec['outcome']} ~ {spec['treatment']} * ({' + '.join(spec['covariates'])})",
        groups=spec["groups"],
        time=spec["time"],
        data=data,
        propensity=" + ".join(spec["propensity"]),
        cov_struct=spec["cov_struct"],
    )
    return spec, model


def test_every_reference_file_is_present():
    assert len(FILES) == 12


@pytest.mark.parametrize("name", [path.stem for path in FILES])
def test_path_and_chosen_fit_match_r(name):
    spec, model = load(name)
    path = sorted(spec["path"], key=lambda entry: -entry["lambda"])
    results = model.fit(
        [entry["lambda"] for entry in path],
        penalty=spec["penalty"],
        standardize=False,
        cov_type="paper",
    )
    expected = [entry["treatment_free"] + entry["blip"] for entry in path]
    assert_allclose(results.params_path, expected, rtol=0, atol=2e-3)
    assert_allclose(results.dric_path["dric"], [entry["dric"] for entry in path], rtol=0, atol=5e-4)
    assert_allclose(results.propensity_params, spec["propensity_params"], atol=1e-6)

    best = min(path, key=lambda entry: entry["dric"])
    assert_allclose(results.params, best["treatment_free"] + best["blip"], rtol=0, atol=2e-4)
    assert results.scale == pytest.approx(best["scale"], rel=1e-4)
    kept = (results.blip_params != 0).to_numpy()
    errors = results.bse[results.blip_params.index][kept]
    independent = spec["cov_struct"] == "independence"
    assert_allclose(errors, np.array(best["blip_se"])[kept], rtol=0.01 if independent else 0.08)
    if not independent:
        found = np.atleast_1d(results.cov_struct.dep_params)
        found = found[np.tril_indices(len(found), -1)] if found.ndim == 2 else found
        assert_allclose(found, best["dep_params"], atol=2e-4)


@pytest.mark.parametrize("standardize", [True, False])
def test_union_wages_have_no_modifier(standardize):
    results = load("wagepan_exchangeable")[1].fit(cov_type="paper", standardize=standardize)
    assert results.selected_modifiers == []
    assert results.params["union"] == pytest.approx(0.0777, abs=5e-5)
    assert results.bse["union"] == pytest.approx(0.0236, abs=5e-5)


@pytest.mark.parametrize("cov_struct", ["independence", "exchangeable", "ar1", "unstructured"])
def test_every_weight_converges_on_union_wages(cov_struct):
    path = load(f"wagepan_{cov_struct}")[1].fit().dric_path
    assert path["converged"].all()
    assert path["n_selected"].iloc[0] == 0 < path["n_selected"].iloc[1]


def test_unstructured_is_repaired_on_unequal_visits():
    _, model = load("unequal_ar1", cov_struct="unstructured")
    with pytest.warns(CorrelationRepairWarning) as caught:
        results = model.fit()
    assert len(caught) == 1
    assert "repaired" in str(results.summary())
    assert np.linalg.eigvalsh(results.cov_struct.dep_params).min() > 0.01
    assert_allclose(np.diag(results.cov_struct.dep_params), 1)
    assert results.converged and np.isfinite(results.bse[results.params != 0]).all()
