"""What estimates carry of an instrument's first stage, for intervals that hold if it is weak."""

from typing import NamedTuple

import numpy as np

from .._data.panel import Panel
from .._identification.instrument.strength import first_stage_influences
from .._identification.instrument.tuning import STRENGTH_PER_TERM
from .._methods.base import FullModel, full_model
from .._stage.intervals import Weakness
from .._stage.sandwich import Sandwich
from .._utils.checks import Array
from .._utils.linalg import gram
from .._utils.partitions import Partitions


def _n_treated(panel: Panel) -> int:
    return int(np.count_nonzero(panel.treatment[0] * panel.weights))


def _products(influences: Array, first_stage: Array) -> tuple[Array, float]:
    return influences @ first_stage[0], first_stage[0] @ first_stage[0]


class Strength(NamedTuple):
    """The units' `influences` on the logarithm of the first stage, which has `n_treated` rows."""

    influences: Partitions[Array]
    n_treated: int
    is_ratio: bool

    def weakness(self, influences: Partitions[Array], n_treated: Array) -> Weakness:
        """A value that rests on a part of the treated rows has that part of the strength."""
        shared, own = influences.total(_products, self.influences)
        times = np.maximum(self.n_treated / n_treated.clip(1), 1)
        return Weakness(shared * times, own * times, self.is_ratio)


def for_weak_instrument(models: list[FullModel]) -> list[FullModel]:
    """Each imputation's model for an average: without the candidates, if it cannot bear them."""
    design = models[0].stage.design
    variances = [first_stage_influences(each.sandwich).total(gram).item() for each in models]
    if len(design.blip) == 1 or 1 / np.mean(variances) >= STRENGTH_PER_TERM * len(design.blip):
        return models
    plain = design.without_modifiers(design.blip[1:])
    return [full_model(each.stage.with_design(plain), each.method, frozen=True) for each in models]


def strength_of(sandwich: Sandwich) -> Strength:
    design = sandwich.equation.coefficients.design
    is_ratio = design.link.is_ratio and design.treatment.kind != "dose"
    n_treated = sandwich.working.panels.total(_n_treated)
    return Strength(first_stage_influences(sandwich), n_treated, is_ratio)
