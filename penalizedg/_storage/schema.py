"""The saved format: each kind of record, its keys in a file, and the field that each key fills.

Renaming a field changes the right side of its line here, and no file. To add or change a key,
raise `FORMAT` if the present one is released, and teach `upgrade` the step.
"""

import sys
import types
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._attendance.weights import dropout_weights
from .._correlation.gee_view import GEEView
from .._correlation.unstructured import FastCovStruct
from .._data.design import Design, FollowUp, Written
from .._data.formula.columns import Column
from .._data.formula.derived import (
    Curve,
    Derived,
    IndexHinge,
    IndexPower,
    Product,
    Shape,
    Spline,
    Time,
)
from .._data.formula.factors import Factor
from .._data.lags import add_lags
from .._data.links import LINKS, Link, LogLink
from .._data.panel import Panel
from .._data.reading.flow import Flow
from .._data.treatments import Treatment
from .._fitting.fitted import FittedModel, Imputations
from .._fitting.imputed import PooledEvidence
from .._methods.adaptive import Adaptive
from .._methods.base import Method
from .._methods.evidence import ModificationTest, TermEvidence
from .._methods.penalized import penalties
from .._methods.penalized.method import Penalized
from .._methods.selection import PathFits, Selection
from .._output import report
from .._output.formats import document, tables, word
from .._questions.coefficients.feedback import FeedbackTest
from .._questions.courses.delayed import Delays
from .._questions.courses.placebo import Placebo
from .._questions.courses.strategies import Comparison
from .._questions.estimates import EffectSummary
from .._questions.individual.averaging import Prior
from .._questions.individual.slopes import CentredSlopes, Slopes
from .._questions.rules.rule import Aim, Regime, Rule
from .._snmm.coefficients import Coefficients
from .._stage.settings import Settings
from .._utils import warnings
from .._utils.checks import Array

FORMAT = 4


@dataclass(frozen=True)
class Tail(Derived):
    """Learned in format 2: the cube of how far x lies above its knot or, if `side` is -1, below."""

    side: int = 1

    @property
    def term(self) -> str:
        return self.name

    def from_parents(self, *stored: Array) -> Array:
        return np.maximum(self.side * (stored[0] - self.knots[0]), 0) ** 3


def _keys(text: str) -> dict[str, str]:
    """Read ``key=field``, or ``key`` alone where the field has that name too."""
    return {word.partition("=")[0]: word.rpartition("=")[2] for word in text.split()}


_EVIDENCE = "terms df statistic pvalue adjusted_pvalue selected test confirmed rivals screened"
RECORDS: dict[str, tuple[Any, dict[str, str]]] = {
    "averages": (EffectSummary, _keys("values errors df n_subjects n_treated findings fmi")),
    "delays": (Delays, _keys("estimates n_rows separate cumulative max_gap")),
    "evidence": (TermEvidence, _keys(_EVIDENCE)),
    "pooled_evidence": (PooledEvidence, _keys(f"{_EVIDENCE} fmi")),
    "slopes": (Slopes, _keys("columns treatments estimate covariance prior findings")),
    "centred_slopes": (CentredSlopes, _keys("slopes levels centres")),
    "prior": (Prior, _keys("families on_offer")),
    "imputations": (Imputations, _keys("params covariances filled by_us")),
    "modification_test": (ModificationTest, _keys("statistic pvalue term")),
    "column": (Column, _keys("name parts knots centre scale=unit")),
    "design": (
        Design,
        _keys(
            """factors levels outcome treatment columns treatment_columns treatment_free blip
            blip_treatments propensity not_rowwise n_rows n_missing missing_in n_unweighted
            two_valued ranges weighted varying_weights link offsets flow findings
            written thin flexible_blip time attendance flags before_format_4"""
        ),
    ),
    "estimate": (
        FittedModel,
        _keys(
            """design treatment_free propensity_columns options=method selection covariances scale
            struct struct_name penalty_name weighting propensity_source propensity_params means
            n_subjects visits findings refitted held=frozen from_full_model at_median_gap
            n_clusters df imputations"""
        ),
    ),
    "factor": (Factor, _keys("code variables is_column names memory checked")),
    "finding": (warnings.Finding, _keys("category code message")),
    "follow_up": (
        FollowUp,
        _keys("groups time death is_terminal dropout predictors differenced added resting n_late"),
    ),
    "aim": (Aim, _keys("sign cost times")),
    "coefficients": (Coefficients, _keys("design columns treatments")),
    "rule": (Rule, _keys("table params aim")),
    "regime": (Regime, _keys("rules horizon once")),
    "comparison": (
        Comparison,
        _keys("design names visits measure means effects followers findings"),
    ),
    "placebo": (Placebo, _keys("statistic pvalue lags effects")),
    "flow": (Flow, _keys("lost missing")),
    "product": (Product, _keys("name parts knots centre scale=unit parents")),
    "spline": (Spline, _keys("name parts knots centre scale=unit parents peak")),
    "tail": (Tail, _keys("name parts knots centre scale=unit parents side")),
    "index_power": (IndexPower, _keys("name parts knots centre scale=unit parents slopes power")),
    "curve": (Curve, _keys("name parts knots centre scale=unit parents peak")),
    "shape": (Shape, _keys("name parts knots centre scale=unit parents kinds cuts shown")),
    "time": (Time, _keys("name parts knots centre scale=unit parents variable labels")),
    "index_hinge": (IndexHinge, _keys("name parts knots centre scale=unit parents slopes power")),
    "written": (Written, _keys("n_columns treatment_free blip blip_treatments propensity")),
    "host": (GEEView, _keys("starts labels endog exog time dep_data means template")),
    "mcp": (penalties.MCP, _keys("b")),
    "adaptive": (Adaptive, _keys("cov_type unpenalized corrected error_rate flexible")),
    "penalized": (
        Penalized,
        _keys(
            """cov_type unpenalized corrected error_rate pen_wt penalty criterion standardize
            n_pen_wt maxiter tol"""
        ),
    ),
    "identity": (Link, {}),
    "log": (LogLink, {}),
    "panel": (
        Panel,
        _keys(
            """columns outcome treatment time weights starts subjects source_rows propensity
            dep_data offset visits clusters inherited died failed measured eligible schedule
            predictors given_weights weight_slopes"""
        ),
    ),
    "scad": (penalties.SCAD, _keys("b")),
    "selection": (Selection, _keys("path scores chosen fit dric candidates units")),
    "settings": (Settings, _keys("struct weighting known_scores classifier given_terms")),
    "solutions": (PathFits, _keys("pen_wt params df converged repaired")),
    "treatment": (Treatment, _keys("code name levels type=kind curve")),
}
# Fields that only a fit in progress sets, which are not saved.
WORKING_FIELDS = {"structure_index", "subgroups", "through", "costs"}
KINDS = {record: kind for kind, (record, _) in RECORDS.items()}


def upgrade(kind: str, saved: dict[str, Any], version: int) -> tuple[str, dict[str, Any]]:
    """A record's kind and keys as the present format has them."""
    for step in (_added_in_2, _added_in_3, _added_in_4)[version - 1 :]:
        saved = {**saved, **step(kind, saved)}
    if kind == "options":  # before format 4, both methods had one record
        kind = "adaptive" if saved["criterion"] == "adaptive" else "penalized"
    return kind, saved


def _added_in_2(kind: str, saved: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has one 0/1 treatment, and keeps each model's columns in a "layout"."""
    if kind == "design":
        layout, treatment = saved["layout"], saved["treatment"]
        return {
            "treatment_columns": [Column(treatment.name, ((treatment.code, (0.0, 1.0)),))],
            "treatment_free": layout["free"],
            "blip": layout["blip"],
            "blip_treatments": np.zeros(len(layout["blip"]), dtype=int),
            "propensity": layout["propensity"],
            "link": "identity",
            "offsets": {},
            "flow": None,
            "findings": [],
        }
    if kind == "factor":
        return {"checked": False}
    if kind == "treatment":
        return {"type": "binary", "curve": ()}
    if kind == "estimate":
        layout, means = saved["layout"], np.full(len(saved["design"].columns), np.nan)
        means[layout["blip"]] = saved["blip_means"]
        return {
            "treatment_free": layout["free"],
            "propensity_columns": layout["propensity"],
            "means": means,
            "from_full_model": {},
            "at_median_gap": None,
        }
    if kind == "options":
        return {"error_rate": None}
    if kind == "panel":
        return {
            "treatment": saved["treated"][None],
            "propensity": saved["probabilities"][None],
            "offset": None,
            "visits": None,
        }
    return {}


def _added_in_3(kind: str, saved: dict[str, Any]) -> dict[str, Any]:
    """In format 2 a fit could only append columns, to the treatment-free model."""
    if kind == "design":
        count = sum(not isinstance(column, Derived) for column in saved["columns"])
        untreated = saved["treatment_free"][saved["treatment_free"] < count]
        written = Written(
            count, untreated, saved["blip"], saved["blip_treatments"], saved["propensity"]
        )
        is_revised = count < len(saved["columns"])
        return {"written": written if is_revised else None, "thin": (), "flexible_blip": ()}
    added: dict[str, dict[str, Any]] = {
        "averages": {"findings": (), "fmi": None},
        "evidence": {"confirmed": None, "rivals": None},
        "estimate": {"n_clusters": None, "df": np.inf, "imputations": None},
        "panel": {"clusters": None},
        "settings": {"given_terms": True},  # it may have been, and then must stand
        "options": {"flexible": False, "corrected": False},
    }
    return added.get(kind, {})


def _added_in_4(kind: str, saved: dict[str, Any]) -> dict[str, Any]:
    if kind == "design":
        unknown = {"attendance": FollowUp(), "flags": None, "time": None}
        return {"link": LINKS[saved["link"]], "before_format_4": True, **unknown}
    if kind == "shape":
        return {"shown": saved["cuts"]}
    if kind == "estimate":  # its summary stays as it was
        return {"from_full_model": {**saved["from_full_model"], "placebo": None, "flip_test": None}}
    if kind in ("evidence", "pooled_evidence"):
        return {"screened": ()}
    if kind == "panel":
        added = "inherited died failed measured eligible schedule predictors given_weights"
        return dict.fromkeys([*added.split(), "weight_slopes"])
    if kind == "options":
        return {"error_rate": saved["error_rate"] or Method.error_rate}
    return {"code": saved["message"]} if kind == "finding" else {}


# A pickle names a class by its module. The model, the results' wrapper and the other public
# classes stay where they were; these moved, and the caller's own pickled code may refer to them.
_FORMER_MODULES: dict[str, dict[str, Any]] = {
    "_estimation": {},
    "_estimation.penalties": vars(penalties),
    "_inference": {},
    "_inference.evidence": {"ModificationTest": ModificationTest},
    "_inference.feedback": {"FeedbackTest": FeedbackTest},
    "_lags": {"add_lags": add_lags},
    "_present": {},
    "_present.tables": vars(tables),
    "_results.document": vars(document),
    "_results.report": vars(report),
    "_results.tables": vars(tables),
    "_results.word": vars(word),
    "_selection": {},
    "_selection.penalties": vars(penalties),
    "_snmm.dropout": {"dropout_weights": dropout_weights},
    "_warnings": vars(warnings),
    "_working": {},
    "_working.host": {"Host": GEEView},
    "_working.visits": {"FastCovStruct": FastCovStruct},
}
for _name, _contents in _FORMER_MODULES.items():
    _module = sys.modules[f"penalizedg.{_name}"] = types.ModuleType(f"penalizedg.{_name}")
    vars(_module).update(
        {k: v for k, v in _contents.items() if not k.startswith("__")}, __path__=[]
    )
