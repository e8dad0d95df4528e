"""The results' answers over several visits, and their treatment rules."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from .._data.design import Design
from .._data.lags import read_max_gap
from .._data.links import LINKS
from .._output.trials import attrition
from .._questions.courses.delayed import estimate_delays
from .._questions.courses.placebo import PlaceboTest
from .._questions.courses.setup import Plan
from .._questions.courses.sustained import sustained_table
from .._questions.rules.horizon import treatment_rule
from .._questions.strategies.comparison import Comparison, Question, compare_strategies
from .._questions.strategies.subgroups import by_subgroup
from .._utils.checks import check_between, check_choice, check_count, is_number, read_flag
from .._utils.limits import MAX_STRATEGIES
from .._utils.threads import single_threaded
from .._utils.warnings import give, reported
from .core import CoreResults
from .delayed import DelayedEffects
from .effects import read_subgroups
from .event_study import EventStudy
from .rule import TreatmentRule
from .strategies import StrategyComparison


@contextmanager
def _counting(progress: bool) -> Iterator[Callable[[], Any]]:
    """What counts the fits, whose number is not known beforehand."""
    with tqdm(desc="stages", unit=" fits", disable=not read_flag("progress", progress)) as bar:
        yield bar.update


_SCALES = {"difference": LINKS["identity"], "ratio": LINKS["log"]}


def _each_arm(design: Design) -> dict[Any, Any]:
    treatment = design.treatment
    if treatment.kind == "dose":
        raise ValueError(
            f"{treatment.name!r} is a dose, so name those to compare, as in "
            "compare_strategies({'low': 10, 'high': 20})."
        )
    return {level: level for level in treatment.levels}


def _question(design: Design, strategies: Any, visits: Any, until: Any, scale: Any) -> Question:
    if strategies is not None and (not isinstance(strategies, Mapping) or not strategies):
        raise TypeError(
            "strategies must be a dict from names to strategies, such as "
            f"{{'never': 0, 'always': 1}}; got {strategies!r}."
        )
    if strategies is not None and len(strategies) > MAX_STRATEGIES:
        raise ValueError(
            f"There are {len(strategies):,} strategies, and the limit is {MAX_STRATEGIES:,}. "
            "Compare them in several calls, with the same first one."
        )
    if visits is not None:
        check_count("visits", visits)
    if until is not None and (visits is not None or not is_number(until) or not np.isfinite(until)):
        raise ValueError(f"until must be a number, and goes in place of visits; got {until!r}.")
    if scale is not None:
        check_choice("scale", scale, tuple(_SCALES))
    link = design.link if scale is None else _SCALES[scale]
    return Question(strategies or _each_arm(design), visits and int(visits), until, link)


class CourseResults(CoreResults):
    """What treatment does over time, and whom to treat."""

    def _max_gap(self, given: Any) -> float | None:
        return read_max_gap(given, self._analysis.versions[0].source.time_unit)

    @single_threaded()
    def compare_strategies(
        self,
        strategies: Mapping[Any, Any] | None = None,
        visits: int | None = None,
        *,
        until: float | None = None,
        by: Any = None,
        scale: str | None = None,
        total: bool = False,
        max_gap: Any = None,
        alpha: float = 0.05,
        progress: bool = False,
    ) -> StrategyComparison:
        """What the outcome would have been, had everyone followed each of some strategies.

        If the outcome is an event that ends follow-up, the answers are its cumulative risks.

        Parameters
        ----------
        strategies : dict, optional
            From each name to a value of the treatment; a condition on the visit's columns, such as
            ``"cd4 < 350"``; a function from the frame to each row's treatment; or None for
            treatment as it was given. A dose may be shifted, as in ``"dose + 5"``. The first is
            the one that the others are compared with. By default, each arm throughout.
        visits : int, optional
            How many visits to follow them for, from each subject's first. By default, as many as
            the data support.
        until : float, optional
            The same as a time, in its own units.
        by : column or list of columns, optional
            Subgroups of the subjects, each of which is analysed on its own. They lead the index.
        scale : {"difference", "ratio"}, optional
            That of the effects. By default, the link's.
        total : bool, default False
            Give the sum of the outcomes so far, and not the last.
        max_gap : float or timedelta, optional
            Visits further apart than this do not count as consecutive. Nor do two that have a
            skipped visit between them, which times that follow a schedule show.
        alpha : float, default 0.05
            One less the coverage.
        progress : bool, default False
            Show a progress bar.

        Returns
        -------
        StrategyComparison

        Examples
        --------
        >>> from penalizedg import simulation
        >>> results = simulation.delayed(rng=0).model().fit_adaptive()
        >>> found = results.compare_strategies({"never": 0, "if l2 is high": "l2 > 0"}, 3)
        >>> found.means.shape[0], found.effects.shape[0]
        (6, 3)
        """
        question = _question(self._fitted.design, strategies, visits, until, scale)
        check_between("alpha", alpha, 0, 1)
        plan, given = (
            Plan(read_flag("total", total), self._max_gap(max_gap)),
            read_subgroups(by, False),
        )
        with _counting(progress) as tick:
            if given:
                comparison = by_subgroup(self._analysis, question, plan, tick, given)
            else:
                comparison = compare_strategies(self._analysis, question, plan, tick)
        give(comparison.findings)
        return StrategyComparison(comparison, float(alpha))

    @single_threaded()
    def _usual_risks(self) -> Comparison:
        """Their doubts are for a report to print, and are not warned of."""
        question = _question(self._fitted.design, None, None, None, "difference")
        return compare_strategies(self._analysis, question, Plan(), lambda: None)

    @single_threaded()
    def delayed_effects(
        self, lags: int, *, max_gap: Any = None, progress: bool = False
    ) -> DelayedEffects:
        """Estimate how long the effect lasts, and select its modifiers at each lag.

        Parameters
        ----------
        lags : int
            The longest delay, in visits.
        max_gap, progress
            As in `compare_strategies`.

        Returns
        -------
        DelayedEffects
        """
        check_count("lags", lags, 0)
        with _counting(progress) as tick:
            delays = estimate_delays(self._analysis, int(lags), self._max_gap(max_gap), tick)
        delayed = DelayedEffects(delays)
        give(delayed._findings)
        return delayed

    @single_threaded()
    def sustained_effects(
        self,
        visits: int,
        by: Any = None,
        *,
        over: str | None = None,
        alpha: float = 0.05,
        max_gap: Any = None,
        progress: bool = False,
    ) -> pd.DataFrame:
        """The effect of treating at 1, 2, ... visits in a row, against at none of them.

        Each effect is on the last of those visits' outcomes, or on the risk by then of an event
        that ends follow-up. If the treatment never stops once it has started, the rows are the
        effects of starting, among those who have not yet started: at that visit, at the next, and
        so on; under parallel trends, prefer `event_study`. A dose is refused.

        Parameters
        ----------
        visits : int
            The longest run of treatment.
        by, over, alpha
            As in `average_effect`. They refer to the first visit of a run.
        max_gap, progress
            As in `compare_strategies`.

        Returns
        -------
        DataFrame
            The columns of `average_effect`, by the number of visits and by any arms and subgroups.
            `n_treated` counts the runs of visits whose first was treated.
        """
        check_count("visits", visits)
        check_between("alpha", alpha, 0, 1)
        over = self._population(over)
        given, gap = read_subgroups(by, False), self._max_gap(max_gap)
        with _counting(progress) as tick:
            found = sustained_table(self._analysis, int(visits), gap, given, over, alpha, tick)
        return reported(*found)

    @single_threaded()
    def event_study(
        self,
        before: int | None = None,
        after: int | None = None,
        *,
        by: Any = None,
        alpha: float = 0.05,
    ) -> EventStudy:
        """Under parallel trends, the effect of a treatment that never stops, among the treated.

        Each treated row is compared with those who have not yet started, so the effect may differ
        by cohort and grow with time in any way. A dose that starts once has its effect per unit.

        Parameters
        ----------
        before, after : int, optional
            The periods to show before the first treated one, and after it. By default up to 20
            before, and all after. The overall effect counts them all.
        by : column or list of columns, optional
            Subgroups, by their values at the start. "cohort" is the time of the start.
        alpha : float, default 0.05
            One less the coverage.

        Returns
        -------
        EventStudy
        """
        check_between("alpha", alpha, 0, 1)
        for name, count in (("before", before), ("after", after)):
            if count is not None:
                check_count(name, count, 0)
        found = self._analysis.event_study(before, after, read_subgroups(by, False))
        design = replace(self._fitted.design, varying_weights=[], ranges={})
        return EventStudy(found, design, float(alpha))

    @single_threaded()
    def treatment_rule(
        self,
        horizon: int | None = None,
        *,
        cost: Any = 0.0,
        higher_is_better: bool = True,
        rng: Any = None,
        progress: bool = False,
    ) -> TreatmentRule:
        """Whom to treat by the selected model, and what that gains on subjects it has not seen.

        To judge the rule, the whole fit is repeated on four growing parts of the subjects. A
        treatment that is assigned once gets one decision, from the first visit's covariates. A dose
        is refused, and so is a Dask DataFrame.

        Parameters
        ----------
        horizon : int, optional
            Seek the best total of the outcomes over this many visits. By default the rule looks at
            one visit alone, unless later visits undo its gain or reward what it withholds. It then
            looks up to six visits ahead, and its summary says so.
        cost : float, column or dict, default 0
            What one visit's treatment must gain to be worth giving, in the outcome's units under
            either link. Every arm but the reference has this cost, unless it is a dict by arm.
            To ``assign`` new rows, a cost that varies must be a column of the model's data.
        higher_is_better : bool, default True
            False if the treatment is meant to lower the outcome.
        rng : int or numpy.random.Generator, optional
            Seeds the order of the subjects, which moves the estimated gain but not the rule.
            None is a fixed seed.
        progress : bool, default False
            Show a progress bar.

        Returns
        -------
        TreatmentRule
        """
        if horizon is not None:
            check_count("horizon", horizon)
            horizon = int(horizon)
        sign = 1 if read_flag("higher_is_better", higher_is_better) else -1
        with _counting(progress) as tick:
            regime, gains = treatment_rule(self._analysis, horizon, sign, cost, rng, tick)
        give(gains.values.findings)
        return TreatmentRule(regime, gains)

    def attrition_table(self) -> pd.DataFrame:
        """What had become of the subjects by each visit.

        Returns
        -------
        DataFrame
            By visit, and by arm if no subject changes arms. A subject was `seen`, `missed` the
            visit and came back, was `lost` for good, was `dead`, or had `finished`: no visit was
            due any more, or the outcome's event had ended follow-up. Each row counts everyone.
        """
        return attrition(self._fitted.design)

    @single_threaded()
    def placebo_test(self, lags: int = 2) -> PlaceboTest:
        """Test whether today's treatment "affects" earlier outcomes, as it cannot.

        Under parallel trends those are the earlier changes, the pre-trends. Otherwise they are the
        subject's mean residual from two visits back and earlier, which a lasting trait would move.

        Parameters
        ----------
        lags : int, default 2
            How many visits to go back, if the data allow. Without parallel trends, there is a
            row for each lag from 2 on.

        Returns
        -------
        PlaceboTest
            With `statistic`, `pvalue` and `effects`.
        """
        check_count("lags", lags)
        return self._analysis.placebo(int(lags)).published(self._fitted.design)
