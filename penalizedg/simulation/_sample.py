"""A simulated panel with its truth."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from .._model import SNMMPenalizedG


@dataclass(frozen=True, eq=False, repr=False)
class Sample:
    """A simulated panel with its truth, and the analysis that its design calls for.

    Attributes
    ----------
    data : DataFrame
        One row per visit, with the subject in ``id`` and the time in ``visit``.
    truth : Series
        The true blip coefficients, named as in ``params``, the main effect first.
    formula : str
        The model's formula.
    propensity : str, optional
        The propensity model's terms.
    options : dict
        Any other arguments of the model, such as ``link``.
    """

    data: pd.DataFrame
    truth: pd.Series
    formula: str
    propensity: str | None = None
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def modifiers(self) -> list[str]:
        """The true effect modifiers."""
        names = (term.partition(":")[2] for term, value in self.truth.iloc[1:].items() if value)
        return [name for name in dict.fromkeys(names) if name]

    def model(self, **options: Any) -> SNMMPenalizedG:
        """Build the design's model.

        Parameters
        ----------
        **options
            Arguments of `SNMMPenalizedG.from_formula`, which override the design's own.

        Returns
        -------
        SNMMPenalizedG
        """
        defaults = {"groups": "id", "time": "visit", "treatment": self.truth.index[0]}
        if "propensity_scores" not in options:
            defaults["propensity"] = self.propensity
        arguments = {"formula": self.formula, **defaults, **self.options, **options}
        return SNMMPenalizedG.from_formula(data=self.data, **arguments)

    def __repr__(self) -> str:
        return f"<Sample: {len(self.data)} rows, true modifiers {self.modifiers}>"
