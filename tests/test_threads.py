"""The limit on BLAS's threads is lifted, whichever of two fits ends first."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info

from penalizedg._utils.threads import _controller, single_threaded


def threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.mark.parametrize("leaving", [(0, 1), (1, 0)])
def test_overlapping_fits_restore_the_limit(leaving):
    fits = [single_threaded(), single_threaded()]
    with ThreadPoolExecutor(1) as setter:  # once it has ended, it has no hold on the limit
        limit = setter.submit(_controller().limit, limits=2, user_api="blas").result()
    before = threads()
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        for pool, fit in zip((first, second), fits, strict=True):
            pool.submit(fit.__enter__).result()
        during = _controller().select(user_api="blas").info()
        for k in leaving:
            (first, second)[k].submit(fits[k].__exit__, None, None, None).result()
    after = threads()
    with ThreadPoolExecutor(1) as setter:
        setter.submit(limit.restore_original_limits).result()
    assert after == before and {each["num_threads"] for each in during} == {1}
