"""Workbooks and Parquet files of trades, in and out."""

import datetime
import decimal
import io

import numpy as np
import openpyxl
import polars as pl
import pytest
from support import BLACK, assert_close, output, run, write

import jaxpricer as jp
from jaxpricer.files import load_trades
from jaxpricer.files.tables import Reading

CALLS = {"type": ["call", "call"], "strike": [100.0, 100.0], "expiry": [1.0, 2.0]}
COLUMNS = {
    "long ids": pl.Series([202612230000000123, 202612230000000124]),
    "decimals": pl.Series([decimal.Decimal("12345678901234567.25"), None]),
    "floats": pl.Series([0.1 + 0.2, float("inf")]),
    "booleans": pl.Series([True, False]),
    "dates": pl.Series([datetime.date(2024, 3, 15), datetime.date(1850, 1, 1)]),
    "zoned times": pl.Series([datetime.datetime(2024, 3, 15, 9, tzinfo=datetime.UTC)] * 2),
    "times of day": pl.Series([datetime.time(9, 30)] * 2),
    "durations": pl.Series([datetime.timedelta(days=365), datetime.timedelta(days=730)]),
    "lists": pl.Series([[1, 2], []]),
    "structs": pl.Series([{"a": 1}, {"a": 2}]),
    "bytes": pl.Series([b"\xff\x00", b"=1"]),
    "categories": pl.Series(["a", "b"], dtype=pl.Categorical),
    "nulls": pl.Series([None, None]),
}


@pytest.fixture
def price(tmp_path):
    model = write(tmp_path / "model.toml", BLACK)
    return lambda content, *options: run("price", model, write(tmp_path / "trades", content), *options)


def workbook(rows, *merged):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(stream)
    return stream.getvalue()


def parquet(**columns):
    pl.DataFrame(CALLS | columns).write_parquet(stream := io.BytesIO())
    return stream.getvalue()


HEADER = ["type", "strike", "expiry", "notional"]


def test_merged_cells_hold_their_value(price):
    rows = [["The book"], HEADER, ["call", 100, 1, 1_000_000], [None, None, 2], ["Checked by the desk"]]
    found = output(price(workbook(rows, "A1:D1", "A3:A4", "B3:B4", "D3:D4", "A5:D5")))
    assert_close(found["price"], 1e6 * jp.price(BLACK, jp.European(strike=100.0, expiry=[1.0, 2.0])), rtol=1e-12)


@pytest.mark.parametrize("error", ["#N/A", "#DIV/0!", "#NAME?", "=VLOOKUP(A1,B:C,2)"])
def test_an_error_value_is_an_error(price, error):
    result = price(workbook([HEADER, ["call", 100, 1, 5], ["call", 100, 2, error]]))
    assert (result.exit_code, f"line 3, column 'notional': is '{error}'" in result.stderr) == (2, True)


def test_a_term_that_the_rows_type_lacks_gets_a_notice(tmp_path):
    text = (
        "type,strike,expiry,period,target,upper,rebate,Barrier,dates,desk\n"
        "tarf_buy,100,1,1M,10,110,0,,,fx\n"
        "accumulator,100,1,1M,,110,,90,,fx\n"
        "call,100,1,,,120,,,0.5 1,fx\n"
    )
    found = load_trades(write(tmp_path / "t.csv", text), BLACK, Reading())
    assert {name: rows.tolist() for name, rows in found.unused.items()} == {
        "upper": [0, 2],
        "Barrier": [1],
        "dates": [2],
    }
    assert "the column 'upper' is not used on lines 2, 4, whose type has no such term" in found.notices


def test_a_blank_among_filled_cells_gets_a_notice(price):
    assert "notional is empty on line 3" in price(workbook([HEADER, ["call", 100, 1, 5], ["call", 100, 2]])).stderr
    assert "notional is empty on line 2" in price(parquet(notional=[5.0, float("nan")])).stderr
    assert not price(workbook([HEADER, ["call", 100, 1], ["call", 100, 2]])).stderr


def test_a_duration_is_an_expiry(price):
    assert output(price(parquet(expiry=COLUMNS["durations"])))["price"].equals(output(price(parquet()))["price"])


def test_columns_pass_through_unchanged(price, tmp_path):
    for name in "out.parquet", "out.xlsx", "out.csv":
        assert price(parquet(**COLUMNS, cap=["large", "small"]), "-o", tmp_path / name).exit_code == 0
    assert pl.read_parquet(tmp_path / "out.parquet").select(*COLUMNS).equals(pl.DataFrame(COLUMNS))
    sheet = {
        name: cells for name, *cells in zip(*openpyxl.load_workbook(tmp_path / "out.xlsx").active.values, strict=True)
    }
    assert sheet["long ids"] == ["202612230000000123", "202612230000000124"]
    assert (sheet["decimals"], sheet["floats"]) == (["12345678901234567.25", None], [0.1 + 0.2, "inf"])
    assert (sheet["dates"], sheet["cap"]) == (["2024-03-15", "1850-01-01"], ["large", "small"])


def test_a_workbooks_own_types_come_out_again(price, tmp_path):
    extras = [1.234, 7, "007", datetime.datetime(2024, 3, 15), True]
    price(workbook([[*HEADER, *"abcde"], ["call", 100, 1, 1, *extras]]), "-o", tmp_path / "out.xlsx")
    assert list(list(openpyxl.load_workbook(tmp_path / "out.xlsx").active.values)[1][4:9]) == extras


@pytest.mark.parametrize("term", HEADER)
def test_any_type_of_column_gives_prices_or_a_message(price, term):
    for name, column in COLUMNS.items():
        result = price(parquet(**{term: column}))
        if name in ("booleans", "lists", "structs", "bytes", "categories", "times of day", "zoned times"):
            assert (result.exit_code, f"column {term!r}" in result.stderr) == (2, True), name


@pytest.mark.parametrize("content", [parquet(), workbook([HEADER, ["call", 100, 1, 1]])], ids=["parquet", "xlsx"])
def test_damage_anywhere_gives_a_message_and_no_traceback(price, content):
    rng = np.random.default_rng(0)
    refused = 0
    for start in rng.integers(4, len(content) - 8, 40):
        result = price(content[:start] + rng.bytes(8) + content[start + 8 :])
        refused += result.exit_code == 2 and result.stderr.startswith("error: ")
    assert refused > 5
