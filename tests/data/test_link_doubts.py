"""Outcomes, offsets and exposures that the log link could misread."""

import numpy as np
import pandas as pd
import pytest

from ..helpers import assert_same_fit
from .common import DATA, doubts, plain

MONTHS = DATA["k"] + 1
COUNTS = DATA.assign(y=np.random.default_rng(0).poisson(MONTHS * np.exp(0.3 * DATA["a"]) / 3))
LOG = {"formula": "y ~ a * x", "link": "log", "cov_struct": "independence"}


def test_an_offset_that_was_not_logged_is_named():
    with pytest.raises(ValueError, match="from 30 to 360, so it cannot be a logarithm"):
        plain(COUNTS, offset=30 * MONTHS, **LOG)
    with pytest.raises(ValueError, match="whole numbers.*far better.*np.exp of it as exposure="):
        plain(COUNTS, offset=MONTHS, **LOG)
    assert not doubts(COUNTS, exposure=np.exp(MONTHS), **LOG)
    assert "exposure=" in doubts(COUNTS, offset=MONTHS * 1.01, **LOG)[0]


@pytest.mark.parametrize(
    "offset", [np.log(MONTHS), np.log(1e6 * MONTHS), 3, np.log(MONTHS).round()]
)
def test_a_logged_offset_is_not_doubted(offset):
    assert not doubts(COUNTS, offset=offset, **LOG)


def test_an_exposure_may_be_a_duration():
    spans = pd.to_timedelta(MONTHS, "D")
    for exposure in (spans, spans.astype(object)):
        assert_same_fit(
            plain(COUNTS, exposure=exposure, **LOG), plain(COUNTS, exposure=MONTHS, **LOG)
        )
    assert_same_fit(
        plain(COUNTS, exposure=spans[0], **LOG), plain(COUNTS, exposure=MONTHS[0], **LOG)
    )
    with pytest.raises(ValueError, match="holds durations.*exposure="):
        plain(COUNTS, offset=spans, **LOG)
    with pytest.raises(ValueError, match="holds dates"):
        plain(COUNTS, exposure=pd.Timestamp("2020") + spans, **LOG)
