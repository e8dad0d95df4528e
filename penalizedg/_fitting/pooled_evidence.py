"""The full model in every completed data set, and the evidence that they give together."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from .._methods.base import FullModel
from .._methods.evidence import Candidates, TermEvidence
from .._utils.checks import Array
from .._utils.pooling import JointTest, joint_test


@dataclass(frozen=True, eq=False)
class PooledEvidence(TermEvidence):
    """`fmi` has each term's fraction of missing information in the full model."""

    fmi: dict[str, float] = field(default_factory=dict)

    def frame(self) -> pd.DataFrame:
        return super().frame().assign(fmi=np.array([self.fmi[term] for term in self.terms]))


class PooledModel(FullModel):
    """One set's full model, whose `candidates` have the evidence of `each` set's.

    A term's block of the mean covariance U is inflated by its own 1 + r, and U's correlations are
    kept. Its statistic beside all other terms is then D1, or for one column Rubin's t^2. The
    correlations between the sets are not used: from twenty draws, a search would find evidence in
    their noise.
    """

    def __init__(self, own: FullModel, each: list[Candidates]) -> None:
        vars(self).update({k: v for k, v in vars(own).items() if k != "candidates"})
        self._table, self._shares = own.stage.products.coefficients, each[0].shares
        self._members = self._table.by_term(self._table.modifiers)
        self._params, self._covariances, self._subjects = (
            np.array([getattr(candidates, name) for candidates in each])
            for name in ("params", "covariance", "subjects")
        )

    @cached_property
    def _tests(self) -> list[JointTest]:
        values, subjects = self._params[:, self._table.modifiers], self._subjects.mean(axis=0)
        return [
            joint_test(values[:, own], self._covariances[:, own[:, None], own], count)
            for own, count in zip(self._members.values(), subjects, strict=True)
        ]

    @cached_property
    def candidates(self) -> Candidates:
        roots = np.ones(len(self._table.modifiers))
        for own, test in zip(self._members.values(), self._tests, strict=True):
            roots[own] = np.sqrt(1 + test.increase)
        covariance = self._covariances.mean(axis=0) * np.outer(roots, roots)
        df = np.array([test.df for test in self._tests])
        return Candidates(self._table, self._params.mean(axis=0), covariance, df, self._shares)

    def evidence(self, kept: Array) -> TermEvidence:
        fmi = {term: test.fmi for term, test in zip(self._members, self._tests, strict=True)}
        return PooledEvidence(**vars(super().evidence(kept)), fmi=fmi)
