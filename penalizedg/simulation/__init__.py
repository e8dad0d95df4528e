"""Simulated panels with a known truth, and a runner for simulation studies."""

from ._designs import Sample, double_robustness, high_dimension, standard
from ._study import Study, run_study

__all__ = ["Sample", "Study", "double_robustness", "high_dimension", "run_study", "standard"]
