"""The results' effects for each row, averaged over the models."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from .._output.individual import plot_individual
from .._questions.individual.effects import individual_effects
from .._utils.checks import check_between
from .._utils.threads import single_threaded
from .core import CoreResults


class IndividualResults(CoreResults):
    """What the effect is for each person, when no short model can be confirmed."""

    @single_threaded()
    def individual_effects(
        self, data: Any = None, *, alpha: float = 0.05, rng: Any = 0
    ) -> pd.DataFrame:
        """Predict each row's effect by averaging over the models instead of choosing one.

        Every candidate counts as far as the evidence for it goes, and the effects are centred on
        `average_effect`. The intervals allow for not knowing which candidates matter. They cover
        on average over the rows, and not for each: less often where the true effect is extreme.

        Parameters
        ----------
        data : DataFrame or dict, optional
            New rows, with every candidate. By default, the fitted rows.
        alpha : float, default 0.05
            One less the coverage.
        rng : int or numpy.random.Generator, default 0
            Seeds the draws of the models. Another seed moves an effect by a small part of its
            standard error.

        Returns
        -------
        DataFrame
            `effect`, `std_err`, `lower`, `upper`, and `prob_positive`, the probability that
            treatment raises the row's expected outcome. Under the log link the effect is a ratio,
            and `std_err` is that of its logarithm. Each arm is compared with the reference, and a
            dose's effect is per unit of each of its terms.
        """
        check_between("alpha", alpha, 0, 1)
        return individual_effects(self._analysis, data, alpha, rng)

    @single_threaded()
    def inclusion_probabilities(self) -> pd.Series:
        """How probable it is that each term modifies the effect, in `individual_effects`.

        A candidate also counts where a curve or a product of it does. Values near 0.5 say only
        that the data cannot rule out a slight modification. To claim a modifier at a stated error
        rate, use `evidence`.

        Returns
        -------
        Series
            By term: the candidates, and then the shapes of them that the fit looked into.
        """
        slopes = self._analysis.centred_slopes.slopes
        index = pd.Index(slopes.terms.names, name="term")
        return pd.Series(slopes.posterior().probabilities, index, name="probability", copy=True)

    @single_threaded()
    def plot_individual_effects(
        self,
        *,
        alpha: float = 0.05,
        rng: Any = 0,
        ax: Any = None,
        labels: Mapping[str, str] | None = None,
    ) -> Any:
        """Plot the `individual_effects` in order, and check them on held-out subjects.

        The fit is repeated on four growing parts of the subjects, and each time ranks the rows of
        the next part. The marks are the doubly robust averages in the quarters of that ranking.
        If the effects differ as the line says, the marks rise with it.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the coverage.
        rng : int or numpy.random.Generator, default 0
            Seeds the draws of the models, and the order of the subjects.
        ax : Axes, optional
            Where to draw.
        labels : dict, optional
            Readable names for variables, terms and the treatment's levels.

        Returns
        -------
        matplotlib.figure.Figure
        """
        check_between("alpha", alpha, 0, 1)
        return plot_individual(self._analysis, alpha, rng, self._labels(labels), ax)
