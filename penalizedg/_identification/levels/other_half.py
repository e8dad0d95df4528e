"""A row's level, as what the subject's other visits predict of its residual in an average."""

from typing import Any

from ..._correlation.base import Weighting
from ..._data.panel import Panel
from ..._snmm.centring import Halves
from ..._utils.checks import Array


class OtherHalf(Weighting):
    def weigh(self, chunk: Panel, dependence: Any, values: Array) -> Array:
        return values - self.predicted(chunk, dependence, values)

    def predicted(self, chunk: Panel, dependence: Any, values: Array) -> Array:
        return Halves.of(chunk).levels(values)
