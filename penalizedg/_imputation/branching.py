"""Many imputations for the work of few chains.

Most of a chain's sweeps only carry it to its target. Two chains do that, and each imputation is one
more sweep from the end of either, with new draws from the regressions that it ended on. That serves
if a sweep forgets the values that it started from, which the two chains show. If it does not, as
when a stable covariate is missing at most of a subject's visits, each imputation has a whole chain.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from .._utils.checks import Array
from .._utils.workers import Workers
from . import tuning
from .chained import Chain, State


def _settled(chain: Chain, seed: int) -> tuple[State, State]:
    """A new chain's last two states."""
    rng = np.random.default_rng(seed)
    state = chain.start(rng)
    for _ in range(tuning.SWEEPS):
        before, state = state, chain.sweep(chain.refreshed(state), rng)
    return before, state


def memory(chain: Chain, first: tuple[State, State], second: tuple[State, State]) -> float:
    """The most that a covariate's draws correlate from one sweep to the next, given the data.

    That is 1 - (their squared change in a sweep) / (their squared difference between chains).
    """

    def distances(ones: tuple[State, ...], others: tuple[State, ...]) -> Array:
        pairs = zip(ones, others, strict=True)
        squares = np.sum([(x.features - z.features) ** 2 for x, z in pairs], axis=(0, 2))
        return np.array([np.sum(squares[places]) for places in chain.places])

    within, between = distances(*zip(first, second, strict=True)), distances(first, second)
    return float(np.max((between - within) / np.maximum(between, 1e-300), initial=0))


def _drawn(chain: Chain, task: tuple[State | None, int]) -> list[Array]:
    state, seed = task
    if state is None:
        return _settled(chain, seed)[1].donors
    return chain.sweep(state, np.random.default_rng(seed)).donors


def branches(
    chain: Chain, count: int, rng: np.random.Generator, workers: Workers
) -> Iterator[list[Array]]:
    """The donors of `count` imputations. Each has its own seed, whatever runs it."""
    seeds = rng.integers(2**63, size=count).tolist()
    first, second = workers.map(partial(_settled, chain), seeds[:2])
    ends = [first[1], second[1]]
    forgets = memory(chain, first, second) <= tuning.MOST_MEMORY
    yield from (end.donors for end in ends)
    tasks = [(ends[k % 2] if forgets else None, seed) for k, seed in enumerate(seeds[2:])]
    yield from workers.map(partial(_drawn, chain), tasks)
