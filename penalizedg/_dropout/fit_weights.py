"""A fit's weights for dropout: the inverse of each row's chance to be one that it can use."""

from dataclasses import replace

import numpy as np

from .._data.design import Design
from .._data.panel import Panel
from .._utils.checks import Array, known
from .._utils.partitions import Partitions
from .chances import Chances, certain, jointly
from .model import attending, completing, measuring


def follow_ups(panels: Partitions[Panel]) -> Partitions[Panel]:
    return panels.map(_follow_up)


def _follow_up(panel: Panel) -> Panel:
    return known(panel.follow_up)


def with_given_weights(panel: Panel) -> Panel:
    """The panel with the weights that the caller gave."""
    if panel.given_weights is None:
        return panel
    return replace(
        panel, weights=panel.given_weights, given_weights=None, weight_slopes=None, inherited=None
    )


def _over_chances(panel: Panel, chances: Chances) -> Panel:
    if panel.follow_up is not None:
        own = panel.follow_up.is_eligible
        chances = chances.moved(lambda values: values[..., own])
    return replace(
        panel,
        weights=panel.weights * np.exp(-chances.logs) * panel.is_eligible * panel.is_measured,
        given_weights=panel.weights,
        weight_slopes=-chances.slopes,
        inherited=chances.influences,
    )


def _weight_sums(panel: Panel) -> Array:
    return np.array([panel.weights.sum(), np.count_nonzero(panel.weights)])


def _divided(panel: Panel, mean: float) -> Panel:
    return replace(panel, weights=panel.weights / mean)


def averaging_one(panels: Partitions[Panel]) -> Partitions[Panel]:
    total, count = panels.total(_weight_sums)
    return panels.map(_divided, total / count if count else 1.0).persist()


def with_fit_weights(design: Design, panels: Partitions[Panel]) -> Partitions[Panel]:
    """The rows with the weights of a fit: for dropout, and 0 where they do not count."""
    panels = panels.map(with_given_weights)
    if design.study.dropout is None:
        return averaging_one(panels.map(_over_chances, panels.map(certain)))
    visits = follow_ups(panels)
    chances = attending(design, visits).map(
        jointly, measuring(design, visits), completing(design, visits)
    )
    return averaging_one(panels.map(_over_chances, chances))
