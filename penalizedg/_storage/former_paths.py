"""The modules that saved pickles name, and that have since moved."""

import sys
import types
from typing import Any

from .._correlation.gee_view import GEEView
from .._correlation.unstructured import FastCovStruct
from .._data.lags import add_lags
from .._dropout.by_hand import dropout_weights
from .._methods.evidence import ModificationTest
from .._methods.penalized import penalties
from .._output import report
from .._output.formats import document, tables, word
from .._questions.coefficients.feedback import FeedbackTest
from .._utils import warnings


class BinaryOutcomeWarning(warnings.PenalizedGWarning):
    """Nothing gives it any more, but a pickle that names it must open."""


vars(warnings)[BinaryOutcomeWarning.__name__] = BinaryOutcomeWarning

# A pickle names a class by its module. The model, the results' wrapper and the other public
# classes stay where they were; these moved, and the caller's own pickled code may refer to them.
_FORMER_MODULES: dict[str, dict[str, Any]] = {
    "_attendance.weights": {"dropout_weights": dropout_weights},
    "_estimation": {},
    "_estimation.penalties": vars(penalties),
    "_imputed": {},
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


def _from_imputed(name: str) -> Any:
    """Imputed results had a model class of their own. Both names are defined after this module."""
    if name not in ("ImputedModel", "fit_imputed"):
        raise AttributeError(name)
    return getattr(sys.modules["penalizedg"], name.replace("ImputedModel", "SNMMPenalizedG"))


vars(sys.modules["penalizedg._imputed"]).update(__getattr__=_from_imputed)
