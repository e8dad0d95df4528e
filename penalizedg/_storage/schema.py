"""The saved format: each kind of record, its keys in a file, and the field that each key fills.

Renaming a field changes the right side of its line here, and no file. To add or change a key,
raise `FORMAT` if the present one is released, and teach `upgrades` the step.
"""

from typing import Any

from .._correlation.gee_view import GEEView
from .._data.design import Design, Written
from .._data.formula.columns import Column
from .._data.formula.derived import (
    Curve,
    IndexHinge,
    IndexPower,
    Past,
    Product,
    Shape,
    Spline,
    Time,
)
from .._data.formula.factors import Factor
from .._data.links import Link, LogLink
from .._data.panel import Panel
from .._data.reading.flow import Flow
from .._data.treatments import Treatment
from .._fitting.fitted import Answers, FittedModel, Imputations
from .._fitting.fitting import Completion
from .._fitting.imputed import PooledEvidence
from .._identification.instrument.assumption import Instrument, Throughout
from .._identification.levels.assumption import OwnLevels
from .._identification.no_confounding import NoConfounding
from .._identification.trends.assumption import ParallelTrends
from .._methods.adaptive import Adaptive
from .._methods.evidence import ModificationTest, TermEvidence
from .._methods.penalized import penalties
from .._methods.penalized.method import Penalized
from .._methods.selection import PathFits, Selection
from .._questions.courses.delayed import Delays
from .._questions.courses.placebo import Placebo
from .._questions.estimates import EffectSummary
from .._questions.individual.averaging import Prior
from .._questions.individual.left_out import LeftOut
from .._questions.individual.slopes import CentredSlopes, Slopes
from .._questions.instruments.first_stage import FirstStage
from .._questions.policies.event_study import StartEffects
from .._questions.policies.pooling import Pretrend
from .._questions.rules.rule import Aim, Regime, Rule
from .._questions.strategies.comparison import Comparison
from .._snmm.coefficients import Coefficients
from .._stage.intervals import Weakness
from .._stage.settings import Settings
from .._study import outcome, pattern
from .._study.study import Dropout, Study
from .._study.timeline import Attrition, Periods, Timeline, Visits
from .._utils import warnings
from .old_rows import OldPanel
from .retired import PlainFactor, Tail

FORMAT = 5


def _keys(text: str) -> dict[str, str]:
    """Read ``key=field``, or ``key`` alone where the field has that name too."""
    return {word.partition("=")[0]: word.rpartition("=")[2] for word in text.split()}


_EVIDENCE = "terms df statistic pvalue adjusted_pvalue selected test confirmed rivals screened"
_PANEL = """columns outcome treatment time weights starts subjects source_rows propensity dep_data
    offset timeline clusters inherited measured eligible follow_up given_weights weight_slopes
    instrument"""
RECORDS: dict[str, tuple[Any, dict[str, str]]] = {
    "averages": (
        EffectSummary,
        _keys("values errors df n_subjects n_treated findings fmi weakness"),
    ),
    "delays": (Delays, _keys("estimates n_rows separate cumulative max_gap")),
    "evidence": (TermEvidence, _keys(_EVIDENCE)),
    "pooled_evidence": (PooledEvidence, _keys(f"{_EVIDENCE} fmi")),
    "slopes": (Slopes, _keys("columns treatments estimate covariance prior findings")),
    "centred_slopes": (CentredSlopes, _keys("slopes levels centres")),
    "left_out": (LeftOut, _keys("shown unsure sampling")),
    "prior": (Prior, _keys("families on_offer")),
    "imputations": (Imputations, _keys("params covariances filled by_us")),
    "modification_test": (ModificationTest, _keys("statistic pvalue term")),
    "column": (Column, _keys("name parts knots centre scale=unit")),
    "design": (
        Design,
        _keys(
            """factors levels outcome treatment columns treatment_columns treatment_free blip
            blip_treatments propensity not_rowwise n_rows two_valued ranges weighted
            varying_weights link offsets flow findings written thin flexible_blip time flags
            earlier_outcomes first_outcomes study=resolved instrument instrument_columns"""
        ),
    ),
    "estimate": (
        FittedModel,
        _keys(
            """design treatment_free propensity_columns options=method selection covariances scale
            struct struct_name penalty_name weighting propensity_source propensity_params means
            n_subjects visits findings refitted held=frozen answers at_median_gap
            n_clusters df imputations"""
        ),
    ),
    "answers": (
        Answers,
        _keys(
            """evidence flip_test average slopes placebo placebo_was_tried failure unweighted
            left_out event_study first_stage"""
        ),
    ),
    "factor": (Factor, _keys("code variables is_column names memory")),
    "plain_factor": (PlainFactor, _keys("code variables is_column names memory")),
    "finding": (warnings.Finding, _keys("category code message")),
    "study": (Study, _keys("timeline outcome pattern identification dropout")),
    "timeline": (Timeline, _keys("groups time death clock opening n_late attrition periods")),
    "periods": (Periods, _keys("width origin time columns outcomes")),
    "attrition": (Attrition, _keys("counts names n_armless")),
    "visits": (Visits, _keys("number due holds=kind died failed")),
    "dropout": (Dropout, _keys("terms of_outcome is_written reasons")),
    "unknown_outcome": (outcome.Outcome, _keys("name")),
    "repeated": (outcome.Repeated, _keys("name")),
    "final": (outcome.Final, _keys("name is_copied")),
    "ending_event": (outcome.EndingEvent, _keys("name")),
    "unknown_pattern": (pattern.Pattern, _keys("name")),
    "switching": (pattern.Switching, _keys("name")),
    "starts_once": (pattern.StartsOnce, _keys("name arm n_arms")),
    "dose_starts_once": (pattern.DoseStartsOnce, _keys("name")),
    "assigned_once": (pattern.AssignedOnce, _keys("name")),
    "given_once": (pattern.GivenOnce, _keys("name")),
    "no_confounding": (NoConfounding, _keys("is_randomised")),
    "parallel_trends": (ParallelTrends, _keys("added")),
    "own_levels": (OwnLevels, _keys("is_written")),
    "instrument": (Instrument, _keys("variable is_once is_one_sided")),
    "throughout": (Throughout, _keys("variable is_once is_one_sided n_visits")),
    "first_stage": (FirstStage, _keys("effects")),
    "weakness": (Weakness, _keys("covariance variance is_ratio")),
    "aim": (Aim, _keys("sign cost times")),
    "coefficients": (Coefficients, _keys("design columns treatments")),
    "rule": (Rule, _keys("table params aim")),
    "regime": (Regime, _keys("rules horizon once is_chosen")),
    "comparison": (
        Comparison,
        _keys(
            """design names visits measure means effects followers findings scale times restricted
            subgroups"""
        ),
    ),
    "start_effects": (
        StartEffects,
        _keys("subgroups arms overall curves since effects covariance pretrend memory findings"),
    ),
    "pretrend": (Pretrend, _keys("statistic pvalue drift drift_error")),
    "placebo": (Placebo, _keys("statistic pvalue lags effects")),
    "flow": (Flow, _keys("lost missing")),
    "product": (Product, _keys("name parts knots centre scale=unit parents")),
    "spline": (Spline, _keys("name parts knots centre scale=unit parents peak")),
    "tail": (Tail, _keys("name parts knots centre scale=unit parents side")),
    "index_power": (IndexPower, _keys("name parts knots centre scale=unit parents slopes power")),
    "curve": (Curve, _keys("name parts knots centre scale=unit parents peak")),
    "shape": (Shape, _keys("name parts knots centre scale=unit parents kinds cuts shown")),
    "past": (Past, _keys("name parts knots centre scale=unit role source mean of_outcome")),
    "completion": (Completion, _keys("filled by_us")),
    "time": (Time, _keys("name parts knots centre scale=unit parents variable labels")),
    "index_hinge": (IndexHinge, _keys("name parts knots centre scale=unit parents slopes power")),
    "written": (Written, _keys("n_columns treatment_free blip blip_treatments propensity")),
    "host": (GEEView, _keys("starts labels endog exog time dep_data means template")),
    "mcp": (penalties.MCP, _keys("b")),
    "adaptive": (Adaptive, _keys("cov_type unpenalized error_rate flexible history")),
    "penalized": (
        Penalized,
        _keys(
            """cov_type unpenalized error_rate pen_wt penalty criterion standardize
            n_pen_wt maxiter tol"""
        ),
    ),
    "identity": (Link, {}),
    "log": (LogLink, {}),
    "panel": (Panel, _keys(_PANEL)),
    "old_panel": (OldPanel, _keys(f"{_PANEL} turns died predictors")),
    "scad": (penalties.SCAD, _keys("b")),
    "selection": (Selection, _keys("path scores chosen fit dric candidates units")),
    "settings": (
        Settings,
        _keys("struct weighting known_scores classifier given_terms given_struct"),
    ),
    "solutions": (PathFits, _keys("pen_wt params df converged repaired")),
    "treatment": (Treatment, _keys("code name levels type=kind curve")),
}
# Fields that only a fit in progress sets, which are not saved.
WORKING_FIELDS = {"structure_index", "subgroups", "through", "costs"}
KINDS = {record: kind for kind, (record, _) in RECORDS.items()}
