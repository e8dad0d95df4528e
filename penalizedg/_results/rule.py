"""The results of ``treatment_rule``."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from .._output import courses, decisions
from .._output.formats.tables import Report
from .._output.labels import Labels
from .._output.plots.courses import policies
from .._output.plots.decisions import gain_curve
from .._questions.rules.gains import Gains
from .._questions.rules.rule import Regime, Rule
from .._storage import state as storage


def _without_rows(rule: Rule) -> Rule:
    design = replace(rule.table.design, varying_weights=[])
    return replace(rule, table=replace(rule.table, design=design))


class TreatmentRule(storage.Saved):
    """Whom to treat, and what that gains. ``results.treatment_rule()`` returns it.

    The rule gives each visit the arm whose effect in the selected model is best, if that beats the
    reference by more than the cost. With a horizon, that effect is on the total over the visits
    that are left, and there is a rule for each number of those. It holds no rows of the data.
    """

    _called = "a treatment rule"

    def __init__(self, regime: Regime, gains: Gains) -> None:
        self._regime = replace(regime, rules=list(map(_without_rows, regime.rules)))
        self._gains = gains

    def _labels(self, labels: Mapping[str, str] | None) -> Labels:
        return Labels(labels, self._regime.rules[0].table.design)

    @property
    def params(self) -> pd.DataFrame:
        """The blip's coefficients for each number of visits left; 0 where a term was dropped."""
        rules, last = self._regime.rules, self._regime.horizon
        columns = {
            left: pd.Series(rule.table.to_user(rule.params), rule.table.names).iloc[rule.table.blip]
            for left, rule in enumerate(rules, 1 + last - len(rules))
        }
        return pd.concat(columns, axis=1, names=["visits_left"]).fillna(0.0)

    @property
    def value(self) -> pd.DataFrame:
        """The mean gain over treating no one, of "rule", "treat all" and "as given".

        It is per visit or, with a horizon, in each subject's total over that many visits.

        `effect` is in the outcome's units under either link, is net of the cost, and is positive
        where the outcome is better. It has `std_err`, the 95% limits `lower` and `upper`, and
        `pvalue`. All three are judged on the same `n_subjects`, each by a rule that was learned
        without them, and treat `share_treated` of their visits; with a horizon, of their first. Of
        several arms, "treat all" gives the one that gains most.
        """
        return decisions.gain_table(self._gains, 0.05).loc[decisions.POLICIES]

    def assign(self, data: Any, visits_left: Any = None) -> pd.Series:
        """The treatment that the rule gives each row.

        Parameters
        ----------
        data : DataFrame or dict
            Rows with the selected modifiers. A ratio with a cost needs every covariate, and any
            offset or exposure. A treatment that is assigned once is decided by each subject's
            first row.
        visits_left : int or column, optional
            The visits that remain, this one included. By default, the rule's horizon.

        Returns
        -------
        Series
            The treatment's own values; missing where the row lacks one that the rule needs.
        """
        return self._regime.assign(data, visits_left)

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
        return courses.regime_summary(self._regime, self._gains, alpha, self._labels(labels))

    def plot(
        self, ax: Any = None, *, alpha: float = 0.05, labels: Mapping[str, str] | None = None
    ) -> Any:
        """Plot the gain against the share of visits treated, with those who benefit most first.

        A rule that looks ahead has no such order, and its plot compares the three policies.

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
        name = courses.gain_name(self._regime, self._labels(labels))
        if self._regime.horizon > 1:
            return policies(
                decisions.gain_table(self._gains, alpha).loc[decisions.POLICIES], name, alpha, ax
            )
        return gain_curve(self._gains, name, alpha, ax)

    def __repr__(self) -> str:
        left = f"with {self._regime.horizon} visits left, " if len(self._regime.rules) > 1 else ""
        lines = courses.in_words(self._regime.rules[-1], Labels())
        return f"<TreatmentRule: {left}{'; '.join(lines)}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __getstate__(self) -> dict[str, Any]:
        return storage.pack(regime=self._regime, gains=list(self._gains))

    def __setstate__(self, state: dict[str, Any]) -> None:
        saved = storage.unpack(state)
        self._regime, self._gains = saved["regime"], Gains(*saved["gains"])
