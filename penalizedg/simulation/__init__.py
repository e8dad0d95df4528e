"""Simulated panels with a known truth, and a runner for simulation studies."""

from ._designs import double_robustness, high_dimension, standard
from ._kinds import arms, binary, count, delayed, dose
from ._sample import Sample
from ._study import Study, run_study

__all__ = [
    "Sample",
    "Study",
    "arms",
    "binary",
    "count",
    "delayed",
    "dose",
    "double_robustness",
    "high_dimension",
    "run_study",
    "standard",
]
