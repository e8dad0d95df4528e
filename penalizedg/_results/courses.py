"""The results' answers over several visits, and their treatment rules."""

from typing import Any

import numpy as np
import pandas as pd

from .._data.lags import read_max_gap
from .._questions.courses.delayed import estimate_delays
from .._questions.courses.sustained import sustained_table
from .._questions.rules.gains import judged_rule
from .._questions.rules.rule import Aim
from .._utils.checks import check_count, is_number, read_flag
from .._utils.threads import single_threaded
from .._utils.warnings import give
from .core import CoreResults
from .delayed import DelayedEffects
from .rule import TreatmentRule


class CourseResults(CoreResults):
    """What treatment does over time, and whom to treat."""

    @single_threaded()
    def delayed_effects(self, lags: int, *, max_gap: Any = None) -> DelayedEffects:
        """Estimate how long the effect lasts, and select its modifiers at each lag.

        Parameters
        ----------
        lags : int
            The longest delay, in visits.
        max_gap : float or timedelta, optional
            Visits further apart than this do not count as consecutive.

        Returns
        -------
        DelayedEffects
        """
        check_count("lags", lags, 0)
        gap = read_max_gap(max_gap, self._analysis.versions[0].source.time_unit)
        delayed = DelayedEffects(estimate_delays(self._analysis, int(lags), gap))
        give(delayed._findings)
        return delayed

    @single_threaded()
    def sustained_effects(self, visits: int, *, max_gap: Any = None) -> pd.DataFrame:
        """The effect of treating at 1, 2, ... visits in a row, against at none of them.

        Each effect is on the last of those visits' outcomes. If the treatment never stops once it
        has started, the rows are the effects of starting, among those who have not yet started:
        at that visit, at the next, and so on. A dose is refused.

        Parameters
        ----------
        visits : int
            The longest run of treatment.
        max_gap : float or timedelta, optional
            Visits further apart than this do not count as consecutive.

        Returns
        -------
        DataFrame
            The columns of `average_effect` with 95% limits, by the number of visits and, if there
            are several, by arm. `n_treated` counts the runs of visits whose first was treated.
        """
        check_count("visits", visits)
        gap = read_max_gap(max_gap, self._analysis.versions[0].source.time_unit)
        return sustained_table(self._analysis, int(visits), gap)

    @single_threaded()
    def treatment_rule(
        self, *, cost: float = 0.0, higher_is_better: bool = True, rng: Any = None
    ) -> TreatmentRule:
        """Whom to treat by the selected model, and what that gains on subjects it has not seen.

        To judge the rule, the whole fit is repeated on four growing parts of the subjects. A dose
        is refused, and so is a Dask DataFrame.

        Parameters
        ----------
        cost : float, default 0
            What one visit's treatment must gain to be worth giving, in the outcome's units under
            either link. Every arm but the reference has this cost.
        higher_is_better : bool, default True
            False if the treatment is meant to lower the outcome.
        rng : int or numpy.random.Generator, optional
            Seeds the order of the subjects, which moves the estimated gain but not the rule.
            None is a fixed seed.

        Returns
        -------
        TreatmentRule
        """
        if not (is_number(cost) and np.isfinite(cost)):
            raise ValueError(f"cost must be a finite number, in the outcome's units; got {cost!r}.")
        aim = Aim(1 if read_flag("higher_is_better", higher_is_better) else -1, float(cost))
        return TreatmentRule(self._fitted, aim, judged_rule(self._analysis, aim, rng))
