"""What is written to a file comes back whole, and fits its page."""

import datetime
import decimal
import io
import pickle
import re
import subprocess
import sys

import docx
import pandas as pd
import pyarrow as pa
import pytest
from pandas.testing import assert_index_equal
from statsmodels.formula.api import ols
from statsmodels.iolib.summary2 import summary_col

from penalizedg import summary_table, to_word
from penalizedg._storage.state import pack, unpack

from ..decisions.common import model
from .common import DATA, RESULTS

NOON = datetime.datetime(2021, 5, 4, 12)
INDEXES = [
    pd.Index([2**60 + 1, None], dtype="int64[pyarrow]"),
    pd.Index([1.5, None], dtype="float32[pyarrow]"),
    pd.Index([True, None], dtype="bool[pyarrow]"),
    pd.Index(["p", None], dtype="string[pyarrow]"),
    pd.Index(["p", None], dtype="string[python]"),
    pd.Index(["p", None], dtype=pd.ArrowDtype(pa.string())),
    pd.Index([b"p", None], dtype=pd.ArrowDtype(pa.binary())),
    pd.Index([NOON.date(), None], dtype="date32[pyarrow]"),
    pd.Index([NOON, None], dtype=pd.ArrowDtype(pa.timestamp("us", "Europe/Oslo"))),
    pd.Index([datetime.timedelta(2), None], dtype="duration[s][pyarrow]"),
    pd.Index([decimal.Decimal("1.5"), None], dtype=pd.ArrowDtype(pa.decimal128(4, 1))),
    pd.Index(pd.arrays.ArrowExtensionArray(pa.array(["p", None, "p"]).dictionary_encode())),
    pd.CategoricalIndex(pd.array([3, 4], "int64[pyarrow]")),
    pd.period_range("2020-01", periods=2, freq="6M"),
]


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: str(index.dtype))
def test_an_index_keeps_its_type(index):
    assert_index_equal(unpack(pack(index=index))["index"], index, exact=True)


def test_a_file_from_arrow_columns_opens_without_pyarrow(tmp_path):
    data = DATA.convert_dtypes(dtype_backend="pyarrow").set_index(["id", "seen"])
    results = model(data, "y ~ a * x + ward", time="seen").fit(0)
    (tmp_path / "saved").write_bytes(pickle.dumps([results, pack(indexes=INDEXES)]))
    code = (
        "import sys, pickle; sys.modules['pyarrow'] = None\n"
        "results, state = pickle.load(open('saved', 'rb'))\n"
        "from penalizedg._storage.state import unpack\n"
        "print(unpack(state)['indexes'][0][0], results.average_effect('ward').effect['east'])"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert not run.returncode, run.stderr
    number, effect = run.stdout.split()
    assert int(number) == 2**60 + 1
    assert float(effect) == pytest.approx(results.average_effect("ward").effect["east"])


def test_word_takes_the_summaries_of_statsmodels():
    plain = ols("y ~ x", DATA).fit()
    for table, number in (
        (summary_col([RESULTS]), RESULTS.params["a:x"]),
        (plain.summary(), plain.params["x"]),
    ):
        to_word(table, file := io.BytesIO())
        cells = [cell.text.strip() for t in docx.Document(file).tables for cell in t._cells]
        assert f"{number:.4f}" in cells


@pytest.mark.parametrize(("name", "pages"), [("row", [40, 40, 15]), ("a long row " * 4, [20] * 4)])
def test_a_long_latex_table_repeats_its_heads_on_each_page(name, pages):
    frame = pd.DataFrame({"count": range(sum(pages))}).rename(index=lambda k: f"{name} {k}")
    source = summary_table(frame, title="Beds").as_latex()
    blocks = re.findall(r"(?s)\\toprule\n[^\n]* & count \\\\\n\\midrule\n(.*?)\\bottomrule", source)
    assert [block.count("\n") for block in blocks] == pages
    assert re.findall(r"& (\d+) ", "".join(blocks)) == list(map(str, range(sum(pages))))
    assert source.count("Beds (continued)") == len(pages) - 1
