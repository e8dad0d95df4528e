"""A panel written by other programs, and read back the usual way, gives the clean fit."""

import pandas as pd
import polars as pl
import pyreadstat
import pytest

from ...helpers import assert_same_fit
from ..common import DATA, plain

FORMULA = "y ~ a * (sex + age + x) + I(k > 0) + I(site == 'west')"
LABELS = {"a": {0: "control", 1: "drug"}, "sex": {0: "female", 1: "male"}}
PANEL = DATA.assign(
    id="P" + DATA["id"].astype(str),
    visit=pd.Timestamp("2021-03-01") + pd.to_timedelta(DATA["visit"], "W"),
    site=(DATA["id"] % 3).map({0: "east", 1: "north", 2: "west"}).mask(DATA.index % 31 == 0),
    x=DATA["x"].mask(DATA.index % 29 == 0),
    w=1.0 * (DATA["id"] % 9 > 0),
)
EXPECTED = plain(PANEL, FORMULA, weights="w")


def stata(path):
    PANEL.to_stata(path, write_index=False, value_labels=LABELS, convert_dates={"visit": "td"})


def spss(path):
    pyreadstat.write_sav(PANEL, path, variable_value_labels=LABELS)


def transport(path):
    pyreadstat.write_xport(PANEL, path, file_format_version=5)


FORMATS = {
    "stata": (stata, pd.read_stata),
    "stata by pyreadstat": (stata, lambda path: pyreadstat.read_dta(path)[0]),
    "spss": (spss, pd.read_spss),
    "spss by pyreadstat": (spss, lambda path: pyreadstat.read_sav(path)[0]),
    "sas": (transport, lambda path: pd.read_sas(path, format="xport", encoding=None)),
    "sas by pyreadstat": (transport, lambda path: pyreadstat.read_xport(path)[0]),
    "excel": (lambda path: PANEL.to_excel(path, index=False), pd.read_excel),
    "parquet": (PANEL.to_parquet, pd.read_parquet),
    "parquet by polars": (PANEL.to_parquet, pl.read_parquet),
}


@pytest.mark.parametrize("name", FORMATS)
def test_round_trip(name, tmp_path):
    write, read = FORMATS[name]
    write(path := str(tmp_path / ("panel.xlsx" if name == "excel" else "panel")))
    assert_same_fit(plain(read(path), FORMULA, weights="w"), EXPECTED, 1e-6)
