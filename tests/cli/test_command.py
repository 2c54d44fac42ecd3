import csv
import dataclasses
import datetime
import io
import subprocess
import sys

import numpy as np
import openpyxl
import polars as pl
import pytest
from support import BLACK, assert_close, output, run, write

import jaxpricer as jp
from jaxpricer.cli import terminal

CLEAN = "name,type,strike,expiry,notional\nMüller,put,1100.5,2024-12-20,2.5\nb,call,95,2025-03-04,-1000\n"


@pytest.fixture
def model(tmp_path):
    return write(tmp_path / "model.toml", dataclasses.replace(BLACK, valuation_date=datetime.date(2024, 3, 15)))


def workbook():
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Book")
    for row in ["Title"], [], ["Name", "Put/Call", "Strike", "Maturity", "Qty"]:
        sheet.append(row)
    sheet.append(["Müller", "P", 1100.5, datetime.datetime(2024, 12, 20), 2.5])
    sheet.append(["b", "C", 95, datetime.date(2025, 3, 4), -1000])
    book.save(stream)
    return stream.getvalue()


def parquet():
    pl.read_csv(CLEAN.encode(), try_parse_dates=True).write_parquet(stream := io.BytesIO())
    return stream.getvalue()


FORMS = {
    "german": "Buch;;;;\r\n;;;;\r\nName;Type;Strike;Expiry;Notional\r\n"
    "Müller;Put;1.100,50;20.12.2024;2,5\r\n;;;;\r\nb;CALL ;95;04.03.2025;-1.000\r\n".encode("cp1252"),
    "unicode text": CLEAN.replace(",", "\t").encode("utf-16"),
    "american": b"\xef\xbb\xbfName, Option Type, Strike Price, Expiration Date, Quantity\n\n"
    b'M, put,"$1,100.50",12/20/2024,2.5\nb, call,95,3/4/2025,"(1,000)"',
    "old mac with a declared separator": ("sep=|\n" + CLEAN.replace(",", "|")).replace("\n", "\r").encode(),
    "line break in a field": CLEAN.replace("Müller", '"two\nlines"').replace("\nb,", '\n5" disk,').encode(),
    "excel's numbers for dates": CLEAN.replace("2024-12-20", "45646").replace("2025-03-04", "45720").encode(),
    "a total and a footer": (
        CLEAN + "Total,,,,-997.5\nExported on 15 March, 2024\nNo, copy, may, leave, the, desk"
    ).encode(),
    "xlsx": workbook(),
    "parquet": parquet(),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_file_prices_as_the_clean_one(model, tmp_path, form):
    clean, other = (run("price", model, write(tmp_path / "trades", content)) for content in (CLEAN, FORMS[form]))
    assert other.exit_code == 0, other.stderr
    assert output(other)["price"].to_list() == output(clean)["price"].to_list()
    expected = jp.price(BLACK, jp.European(strike=[1100.5, 95], expiry=[280 / 365, 354 / 365], is_call=[False, True]))
    assert_close(output(clean)["price"], expected * np.array([2.5, -1000]), rtol=1e-14)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "type,strike,expiry\ncall,100,03/04/2025",
            "line 2, column 'expiry': '03/04/2025' may have the day or the month first; give --date-order",
        ),
        ("type;strike;expiry\ncall;1.100;1", "--decimal"),
        (
            "type,strike,expiry\ncall,100,1\n\ncal,100,1",
            "line 4, column 'type': unknown type 'cal'; did you mean 'call'",
        ),
        ("type,strike,expiry\ncall,abc,1", "line 2, column 'strike': is 'abc', but must be a number"),
        ("type,strike,expiry\ncall,100,365", "column 'expiry'"),
        ("type,strike,expiry,notional\ncall,100,1,#N/A", "line 2, column 'notional': is '#N/A'"),
        ("type,strike,expiry,start\nyoy_cap,0,1,#REF!", "line 2, column 'start': is '#REF!'"),
        ("type,strike,expiry\ncall,1,100.5,1", "line 2, column 4: the row has more fields"),
        ("type,strike,strike,expiry\ncall,1,2,1", "2 columns are called 'strike'"),
        ('type,strike,expiry\ncall,"100,1\nput,90,1', "quoted field"),
        ("type,expiry\ncall,1", "no column 'strike'"),
        ("", "is empty"),
        (b"PAR1 cut short", "not a whole Parquet file"),
        (workbook()[:900], "not a whole .xlsx"),
        (bytes(range(256)), "is not text"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_unusable_input_gets_one_message(model, tmp_path, content, message):
    result = run("price", model, write(tmp_path / "trades.csv", content))
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert message in result.stderr
    assert "trades.csv" in result.stderr


def test_options_settle_what_is_ambiguous(model, tmp_path):
    trades = write(tmp_path / "trades.csv", "type;strike;expiry\nput;1.100;03/04/2025")
    found = output(run("price", model, trades, "--decimal", ",", "--date-order", "dmy"))
    assert found["price"][0] == pytest.approx(
        jp.price(BLACK, jp.European(strike=1100, expiry=384 / 365, is_call=False))
    )


def test_failed_rows_say_why_and_the_rest_are_written(model, tmp_path):
    rows = "type,strike,expiry,start,price\ncall,100,1Y,,7\nput,-5,1,,7\nyoy_cap,2%,3,-0.5,7\n"
    rows += "digital_put,90,6M,,7\nlpi_swap,0,3,,7"
    result = run("price", model, write(tmp_path / "trades.csv", rows))
    found = output(result)
    assert result.exit_code == 1
    assert found["status"].to_list() == ["ok", "invalid_trade", "invalid_trade", "ok", "invalid_trade"]
    assert "must give base" in found["reason"][2]
    assert found["implied_vol"].to_list() == [pytest.approx(0.2), None, None, None, None]
    assert found["input_price"].to_list() == [7] * 5


def test_greeks_have_every_column(model, tmp_path):
    found = output(run("greeks", model, write(tmp_path / "trades.csv", "type,strike,expiry,notional\ncall,100,1,2")))
    assert found["delta"][0] == pytest.approx(2 * 0.5987063256829237)
    assert {"vanna", "theta", "rho_foreign", "d_volatility.sigma", "d_domestic.rate"} < set(found.columns)


def test_text_stays_text(model, tmp_path):
    trades = write(tmp_path / "trades.csv", "=head,type,strike,expiry,notional\n=1+1,call,100,1,-2\n-A1,call,100,1,1")
    for name in "out.csv", "out.xlsx":
        assert run("price", model, trades, "-o", tmp_path / name).exit_code == 0
    rows = list(csv.reader((tmp_path / "out.csv").read_text().splitlines()))
    assert [row[0] for row in rows] + [rows[1][4]] == ["'=head", "'=1+1", "'-A1", "-2"]
    sheet = openpyxl.load_workbook(tmp_path / "out.xlsx").active
    assert (sheet["A2"].value, sheet["A2"].data_type, sheet["C2"].value) == ("=1+1", "s", 100)
    assert terminal.plain("a\x1b[2Jb") == "a\\x1b[2Jb"
    assert run("price", model, trades, "-o", trades).exit_code == 2


def test_a_terminal_gets_a_table_with_whole_numbers(monkeypatch, capsys):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    terminal.show(pl.DataFrame({"name": ["[bold]x"], **{f"column_{n}": [1234.5678] for n in range(30)}}))
    shown = capsys.readouterr().out
    assert (shown.count("1234.5678"), shown.count("[bold]x")) == (30, 1)


def test_a_file_past_the_limit_is_refused_unread(model, tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**30)
    assert "limit of 256 MB" in run("price", model, tmp_path / "huge.csv").stderr


def test_example_keeps_edits(tmp_path):
    assert run("example", "equity", tmp_path).exit_code == 0
    write(tmp_path / "model.toml", "edited")
    assert run("example", "equity", tmp_path).exit_code == 2
    assert (tmp_path / "model.toml").read_text() == "edited"


def test_every_kind_of_volatility_is_known_in_a_fresh_process():
    code = "import jaxpricer as jp; print(*sorted(jp.Volatility.kinds))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == [
        "constant",
        "heston",
        "schobel_zhu",
    ]


def test_help_imports_no_jax():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxpricer", "--help"], capture_output=True, text=True
    )
    assert "calibrate" in done.stdout
    assert not {"jax", "numpy", "polars"} & {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
