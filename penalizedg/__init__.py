"""Penalized G-estimation: find for whom a time-varying treatment works differently."""

from . import datasets, simulation
from ._compare import compare_cov_structs, summary_table
from ._correlation.unstructured import FastCovStruct
from ._data.lags import add_lags
from ._dropout.by_hand import dropout_weights
from ._fit_imputed import fit_imputed
from ._methods.evidence import ModificationTest
from ._methods.penalized.penalties import MCP, SCAD
from ._model import SNMMPenalizedG
from ._output.formats.word import to_word
from ._output.report import StudyReport
from ._questions.coefficients.feedback import FeedbackTest
from ._results.bootstrap import BootstrapResults
from ._results.delayed import DelayedEffects
from ._results.event_study import EventStudy
from ._results.results import SNMMPenalizedGResults
from ._results.rule import TreatmentRule
from ._results.strategies import StrategyComparison
from ._utils.version import __version__ as __version__
from ._utils.warnings import (
    AttritionWarning,
    CorrelationRepairWarning,
    DroppedModifierWarning,
    ExtrapolationWarning,
    ExtremeWeightWarning,
    FailedFitWarning,
    FewEventsWarning,
    InputWarning,
    OverlapWarning,
    PathConvergenceWarning,
    PenalizedGWarning,
    PropensityScoreWarning,
    SparseModifierWarning,
)

__all__ = [
    "MCP",
    "SCAD",
    "AttritionWarning",
    "BootstrapResults",
    "CorrelationRepairWarning",
    "DelayedEffects",
    "DroppedModifierWarning",
    "EventStudy",
    "ExtrapolationWarning",
    "ExtremeWeightWarning",
    "FailedFitWarning",
    "FastCovStruct",
    "FeedbackTest",
    "FewEventsWarning",
    "InputWarning",
    "ModificationTest",
    "OverlapWarning",
    "PathConvergenceWarning",
    "PenalizedGWarning",
    "PropensityScoreWarning",
    "SNMMPenalizedG",
    "SNMMPenalizedGResults",
    "SparseModifierWarning",
    "StrategyComparison",
    "StudyReport",
    "TreatmentRule",
    "add_lags",
    "compare_cov_structs",
    "datasets",
    "dropout_weights",
    "fit_imputed",
    "simulation",
    "summary_table",
    "to_word",
]
