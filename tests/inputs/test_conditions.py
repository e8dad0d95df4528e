"""A condition picks the rows that its author meant, or is refused under the strategy's name."""

import pickle

import dask
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from penalizedg._data.formula.factors import evaluate, read_factor
from penalizedg._data.reading.cleaning import complete_rows

from ..decisions.common import model
from .common import DATA, RESULTS, on_dask, treated, where

D = DATA


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def in_formula(text, data=DATA):
    factor = read_factor(f"I({text})", list(data), {}, lambda _: False)
    variables = complete_rows({name: data[name] for name in factor.variables}, len(data))[1]
    return where(evaluate(factor, variables)[:, 0])


# Each expression is its text, and its values by plain NumPy on the numbers that were meant.
def _column(name, values=None):
    return name, np.asarray(D[name] if values is None else values, float)


def _joined(left, sign, right):
    return f"({left[0]} {sign} {right[0]})", 1.0 * _SIGNS[sign](left[1], right[1])


_ORDERS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
_LOGIC = {"and": np.logical_and, "&": np.logical_and, "or": np.logical_or, "|": np.logical_or}
_SUMS = {"+": np.add, "-": np.subtract, "*": np.multiply}
_SIGNS = _ORDERS | _LOGIC | _SUMS
FLAGS = st.sampled_from([_column(name) for name in ("fever", "cough", "smoker")])
NUMBERS = st.recursive(
    FLAGS | st.sampled_from([_column("x"), _column("grade")]),
    lambda parts: st.builds(_joined, parts, st.sampled_from(list(_SUMS)), parts),
    max_leaves=4,
)
SIDES = (
    st.tuples(NUMBERS, st.integers(-1, 3).map(lambda k: (str(k), k)))
    | st.tuples(st.just(_column("sugar", D.tenths)), st.sampled_from([("7.1", 71), ("7.3", 73)]))
    | st.tuples(st.just(_column("week", D.visit)), st.just(("'week 8'", 1)))
    | st.tuples(st.just(_column("seen", D.visit)), st.just(("'2021-02-14'", 1)))
)
TESTS = st.recursive(
    FLAGS
    | st.builds(lambda s, sign: _joined(s[0], sign, s[1]), SIDES, st.sampled_from(list(_ORDERS)))
    | st.just(_column("(ward in ['east', 'day care'])", D.ward != "west")),
    lambda parts: (
        st.builds(_joined, parts, st.sampled_from(list(_LOGIC)), parts)
        | parts.map(lambda part: (f"(not {part[0]})", 1 - part[1]))
    ),
    max_leaves=4,
)


@seed(0)
@settings(max_examples=100, deadline=None, database=None)
@given(TESTS)
def test_a_condition_and_a_formula_pick_the_same_rows(expression):
    text, truth = expression
    assert treated(text) == in_formula(text) == where(truth == 1)


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("fever + cough >= 2", D.fever & D.cough),
        ("fever + True == 2", D.fever),
        ("x > 0 & grade == 2 | cough", D.fever & (D.grade == 2) | D.cough),
        ("not smoker & cough", (D.smoker == 0) & D.cough),
        ("(x > 0\n & grade == 2)", D.fever & (D.grade == 2)),
        ("1 < grade <= 3", D.grade.isin([2, 3])),
        ("sugar == 7.1", D.tenths == 71),
        ("7.1 <= sugar", D.tenths >= 71),
        ("sugar.between(7.1, 7.3)", D.tenths >= 71),
        ("sugar.le(7.3) and sugar not in [6.9]", D.tenths >= 71),
        ("ward == ['east', 'west']", D.ward != "day care"),
        ("ward.str.startswith('day')", D.ward == "day care"),
        ("seen in ['2021-02-14']", D.visit == 1),
        ("seen > Timestamp('2021-02-14') or seen.dt.month == 1", D.visit != 1),
        ("`x` > log(2) * sqrt(grade)", D.x > np.log(2) * np.sqrt(D.grade)),
        ("x > x.median()", D.x > D.x.median()),
        (" + ".join(["smoker"] * 900) + " > 0", D.smoker == 1),
        ("abs(" * 90 + "x" + ")" * 90 + " > 1", D.x.abs() > 1),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_ways_to_write_it(text, rows):
    assert treated(text) == where(rows)


TYPES = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "arrow dates": lambda d: d.assign(seen=d.seen.astype("date32[pyarrow]")),
    "categories": lambda d: d.astype(dict.fromkeys(["smoker", "ward", "week", "seen"], "category")),
    "objects": lambda d: d.astype({"fever": object, "sugar": object}).assign(seen=d.seen.dt.date),
    "floats": lambda d: d.astype(dict.fromkeys(["fever", "smoker", "sugar"], float)),
    "bytes": lambda d: d.assign(ward=d.ward.str.encode("utf8"), week=d.week.str.encode("utf8")),
    "text dates": lambda d: d.assign(seen=d.seen.astype(str)),
    "named months": lambda d: d.assign(seen=d.seen.dt.strftime("%d%b%Y").str.upper()),
    "a zone": lambda d: d.assign(seen=d.seen.dt.tz_localize("Asia/Tokyo")),
    "index levels": lambda d: d.set_index("ward", append=True),
    "polars": pl.from_pandas,
    "dask": on_dask,
}


@pytest.mark.parametrize("convert", TYPES.values(), ids=TYPES)
def test_the_types_of_the_columns_do_not_matter(convert):
    data = convert(DATA)
    results = model(data).fit(0)
    for text, rows in {
        "fever + cough + smoker >= 2": 1 * D.fever + D.cough + D.smoker >= 2,
        "not smoker or (fever & smoker)": (D.smoker == 0) | D.fever,
        "sugar >= 7.1 and ward != 'east'": (D.tenths >= 71) & (D.ward != "east"),
        "week >= 'week 8' and seen < '2021-04-01'": D.visit.isin([1, 2]),
        "seen == '2021-02-14' or seen in ['2021-01-15']": D.visit <= 1,
    }.items():
        assert [np.ravel(np.array(k, object))[0] for k in treated(text, results)] == where(rows)
    with pytest.raises(ValueError, match="'mine'.*'ward' is never 'East'.*'east'"):
        treated("ward == 'East'", results)


def test_odd_names_and_a_flag_of_yes_or_nothing():
    data = DATA.assign(**{"bed #": D.grade, "np & co": D.x, "alert": np.where(D.fever, "Y", "")})
    results = model(data).fit(0)
    assert treated("`bed #` > 2 & `np & co` > 0", results) == where((D.grade > 2) & D.fever)
    assert treated("alert == 'Y'", results) == where(D.fever)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x.shift(-1) > 0", "'shift'.*add_lags"),
        ("np.roll(x, -1) > 0", "'roll'"),
        ("x.groupby(id).transform('max') > 1", "each row on its own"),
        ("x[::-1] > 0", "each row on its own"),
        ("ward in ['east', 'north']", "never 'north'"),
        ("smoker == 2", "never 2; it holds"),
        ("fever == 2", "never 2; it holds"),
        ("smoker == '1'", "leave out the quotes"),
        ("ward > 'east'", "ordered categorical"),
        ("seen > '02/03/2021'", "year first"),
        ("grade > '2'", "which holds numbers"),
        ("seen == 2021", "year first"),
        ("grade == 1 or 2", "each part as a whole test"),
        ("grade & smoker", "each part as a whole test"),
        ("fever is True", "Write =="),
        ("'east' in ward", "the column goes first"),
        ("x > 0,5", "decimals with a point"),
        ("grade = 2", "Test with =="),
        ("x.map(lambda v: v > 0)", "as a column first"),
        ("x.nonsense()", "'nonsense'"),
        ("x > 9**9**9", "Cannot evaluate"),
        (" or ".join(["fever"] * 1100), "1,000 operations"),
        ("-" * 101 + "x > 0", "100 levels"),
        ("-" * 30000 + "x > 0", "100 levels"),
        ("(" * 300 + "x" + ")" * 300, "100 levels"),
        ("x > 0" + " " * 100_000 + "or fever", "100,000 characters"),
    ],
    ids=lambda value: value[:25],
)
def test_what_cannot_be_followed_names_the_strategy(text, message):
    with pytest.raises(ValueError, match=f"(?s)strategy 'mine'.*{message}") as caught:
        treated(text)
    assert len(str(caught.value)) < 600


@pytest.mark.parametrize("left", ["y ~ a * I({})", "Surv({}, smoker) ~ a"])
def test_a_formula_has_the_same_limits(left):
    with pytest.raises(ValueError, match="1,000 operations"):
        model(DATA, left.format("+".join(["x"] * 4000)))


def test_a_formula_refuses_logic_that_a_condition_would_group_otherwise():
    for text in ("not fever & cough", "fever | cough and smoker"):
        with pytest.raises(ValueError, match="in parentheses"):
            in_formula(text)


def test_a_mistyped_arm_lists_the_arms():
    results = model(DATA.assign(a=D.a.map({0: "sham", 1: "stent"}))).fit(0)
    for text in ("Stent", "the stent"):
        with pytest.raises(ValueError, match="'mine'.*values are 'sham', 'stent'"):
            treated(text, results)
    assert treated("np.where(fever, 'stent', 'sham')", results) == where(D.fever)


def test_a_condition_that_treats_nobody_is_noted():
    found = RESULTS.compare_strategies({"some": "x > 0", "high": "x > 50"}, 1)
    words = " ".join(str(found.summary()).split())
    assert "'high' gives 0 in every row" in words and "'some' gives" not in words


def test_dask_refuses_what_would_differ_by_partition_and_its_advice_works():
    results, middle = model(on_dask(DATA)).fit(0), D.x.mean()
    for strategy in ("x > x.mean()", "center(x) > 0", lambda rows: rows.x > rows.x.mean()):
        with pytest.raises(ValueError, match="'mine'.*Dask.*write (that|its value) in"):
            treated(strategy, results)
    for strategy in (f"x > {middle}", lambda rows: rows.x > middle):
        assert treated(strategy, results) == treated("center(x) > 0") == where(D.x > middle)
    with pytest.raises(ValueError, match="'mine'.*Dask.*a condition can read any column"):
        treated(lambda rows: rows["cough"], results)
    assert treated("cough", results) == where(D.cough)


def test_a_functions_answer_goes_to_the_right_rows():
    data = DATA.sort_values(["visit", "id"], ignore_index=True)
    results, rota = model(data).fit(0), pd.DataFrame({"grade": [1, 2, 3, 4], "on": [0, 1, 1, 0]})
    expected = data.index[data.grade.isin([2, 3])].tolist()
    assert treated(lambda rows: rows.merge(rota, how="left").on, results) == expected
    assert treated(lambda rows: data.grade.isin([2, 3]), results) == expected


def test_what_is_no_strategy():
    with pytest.raises(TypeError, match="strategy 'mine' must be.*got a Expr"):
        treated(pl.col("x") > 0)
    with pytest.raises(ValueError, match="'mine' must return a treatment.*got Expr"):
        treated(lambda rows: pl.col("x") > 0)


def test_loaded_results_have_their_columns_in_their_types():
    data = DATA.assign(z=D.z.mask(D.index % 7 == 0))
    results = model(data, "y ~ a * x + z + cough").fit(0)
    loaded = pickle.loads(pickle.dumps(results))
    assert treated(lambda rows: ~rows.cough, loaded) == where(~D.cough & data.z.notna())
    with pytest.raises(ValueError, match="'mine'.*make the model again"):
        treated("smoker", loaded)
    assert treated("smoker", results) == where((D.smoker == 1) & data.z.notna())


def test_too_many_strategies_or_subgroups_are_refused_before_any_is_followed():
    many = {"first": lambda rows: 1 / 0} | {k: f"x > {k}" for k in range(500)}
    with pytest.raises(ValueError, match="501 strategies, and the limit is 500"):
        RESULTS.compare_strategies(many, 1)
    with pytest.raises(ValueError, match="12 subgroups for 50 strategies"):
        RESULTS.compare_strategies(dict(list(many.items())[:50]), 1, by="site")
