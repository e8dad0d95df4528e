"""The results of ``treatment_rule``."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from .._fitting.fitted import FittedModel
from .._output import decisions
from .._output.formats.tables import Report
from .._output.labels import Labels
from .._output.plots.decisions import gain_curve
from .._questions.rules.gains import Gains
from .._questions.rules.rule import Aim, Rule
from .._snmm.coefficients import Coefficients
from .._storage import state as storage


class TreatmentRule:
    """Whom to treat, and what that gains. ``results.treatment_rule()`` returns it.

    The rule gives each visit the arm whose effect in the selected model is best, if that beats the
    reference by more than the cost. It holds no rows of the data, and can be pickled.
    """

    def __init__(self, fitted: FittedModel, aim: Aim, gains: Gains) -> None:
        design = replace(fitted.design, varying_weights=[])
        table = replace(fitted.coefficients, design=design)
        self._rule, self._gains = Rule(table, fitted.selection.params, aim), gains

    def _labels(self, labels: Mapping[str, str] | None) -> Labels:
        return Labels(labels, self._rule.table.design)

    @property
    def value(self) -> pd.DataFrame:
        """The mean gain per visit over treating no one, of "rule", "treat all" and "as given".

        `effect` is in the outcome's units under either link, is net of the cost, and is positive
        where the outcome is better. It has `std_err`, the 95% limits `lower` and `upper`, and
        `pvalue`. All three are judged on the same `n_subjects`, each by a rule that was learned
        without them, and treat `share_treated` of their visits. Of several arms, "treat all"
        gives the one that gains most.
        """
        return decisions.gain_table(self._gains, 0.05).loc[decisions.POLICIES]

    def assign(self, data: Any) -> pd.Series:
        """The treatment that the rule gives each row.

        Parameters
        ----------
        data : DataFrame or dict
            Rows with the selected modifiers. A ratio with a cost needs every covariate, and any
            offset or exposure.

        Returns
        -------
        Series
            The treatment's own values; missing where the row lacks one that the rule needs.
        """
        return self._rule.assign(data)

    def summary(self, alpha: float = 0.05, *, labels: Mapping[str, str] | None = None) -> Report:
        """The rule in words, its gain, and how that compares with treating all and as given.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the coverage.
        labels : dict, optional
            Readable names for variables, terms and the treatment's levels.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return decisions.rule_summary(self._rule, self._gains, alpha, self._labels(labels))

    def plot(
        self, ax: Any = None, *, alpha: float = 0.05, labels: Mapping[str, str] | None = None
    ) -> Any:
        """Plot the gain against the share of visits treated, with those who benefit most first.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.
        alpha, labels
            As in `summary`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        name = decisions.gain_name(self._rule, self._labels(labels))
        return gain_curve(self._gains, name, alpha, ax)

    def __repr__(self) -> str:
        return f"<TreatmentRule: {'; '.join(decisions.rule_in_words(self._rule, Labels()))}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __getstate__(self) -> dict[str, Any]:
        rule, table = self._rule, self._rule.table
        return storage.pack(
            table=[table.design, table.columns, table.treatments],
            params=rule.params,
            aim=list(rule.aim),
            gains=list(self._gains),
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        saved = storage.unpack(state)
        self._rule = Rule(Coefficients(*saved["table"]), saved["params"], Aim(*saved["aim"]))
        self._gains = Gains(*saved["gains"])
