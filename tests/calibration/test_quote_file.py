"""The same synthetic surface in each layout."""

import dataclasses
import datetime
import re

import pytest
from support import BLACK, assert_close, write

import calibration
import jaxpricer as jp

MODEL = dataclasses.replace(BLACK, valuation_date=datetime.date(2024, 1, 1))
POINTS = [(1, 90, 0.25), (1, 110, 0.18), (2, 90, 0.24), (2, 110, 0.19)]
DATES = {1: "31-Dec-2024", 2: "31-Dec-2025"}


def price(t, k, vol, is_call):
    return float(
        jp.black_price(
            vol=vol, forward=MODEL.forward(t), discount=MODEL.discount(t), strike=k, expiry=t, is_call=is_call
        )
    )


def market(*point):
    return f"{price(*point) - 0.1},{price(*point) + 0.1}"


def lines(header, row):
    return "\n".join([header, *(row(*point) for point in POINTS)])


LAYOUTS = {
    "percent": lambda: lines("Tenor;Strike;Implied Vol", lambda t, k, v: f"{t}Y;{k};{100 * v:.1f}".replace(".", ",")),
    "days": lambda: lines("days to expiry,K,IV (%)", lambda t, k, v: f"{365 * t},{k},{100 * v}"),
    "grid": lambda: "Surface\nSpot,100\n\nExpiry,90,110\n31-Dec-2024,25%,18%\n31-Dec-2025,24%,19%",
    "percent signs": lambda: "Expiry;90;110\n1;25.000%;18.000%\n2;24.000%;19.000%",
    "grid of years": lambda: ",90,110\n1,0.25,0.18\n2,0.24,0.19",
    "turned grid": lambda: "Strike,1Y,2Y\n90,25,24\n110,18,19",
    "moneyness": lambda: lines("T,moneyness,vol", lambda t, k, v: f"{t},{k / float(MODEL.forward(t))},{v}"),
    "spot moneyness": lambda: lines("T,Spot moneyness,vol", lambda t, k, v: f"{t},{k}%,{v}"),
    "bid and ask": lambda: (
        lines(",Expiry,Strike,Bid,Ask", lambda t, k, v: f"0,{t},{k},{v - 0.01},{v + 0.01}") + "\n0,1,50,NA,1"
    ),
    "calls": lambda: lines("type,expiry,strike,price", lambda t, k, v: f"call,{t},{k},{price(t, k, v, True)}"),
    "side by side": lambda: lines(
        "INDEX,Bid: 99,Ask: 101\nExpiration Date,Calls,Bid,Ask,IV,Delta,Strike,Puts,Bid,Ask,IV,Delta",
        lambda t, k, v: f"{DATES[t]},C,{market(t, k, v, True)},0,0,{k},P,{market(t, k, v, False)},0,0",
    ),
    "named sides": lambda: lines(
        "Expiry,Strike,Put Bid,Put Ask,Call Bid,Call Ask",
        lambda t, k, v: f"{t},{k},{market(t, k, v, False)},{market(t, k, v, True)}",
    ),
    "stacked": lambda: lines(
        "Maturity,Put/Call,Strike,Last Price,Bid,Ask,Implied Volatility",
        lambda t, k, v: f"{t},calls,{k},1,{market(t, k, v, True)},99%\n{t},puts,{k},1,{market(t, k, v, False)},99%",
    ),
}


@pytest.fixture
def load(tmp_path):
    return lambda text, **options: calibration.load_quotes(write(tmp_path / "quotes.csv", text), MODEL, **options)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout(load, layout):
    quotes = load(LAYOUTS[layout]())
    assert_close(sorted(zip(quotes.expiry, quotes.strike, quotes.vol, strict=True)), POINTS, rtol=1e-12)


def test_notices_say_what_was_dropped(load):
    assert "dropped 1 quote (line 6): there is no bid" in load(LAYOUTS["bid and ask"]()).notices
    assert any("4 quotes" in notice and "in the money" in notice for notice in load(LAYOUTS["stacked"]()).notices)
    assert "no-arbitrage bounds" in load(LAYOUTS["calls"]() + "\ncall,1,50,20").notices[-1]


def test_weights_from_the_spread(load):
    quotes = load("expiry,strike,bid vol,ask vol\n1,90,0.2,0.21\n1,100,0.2,0.22", spread_weights=True)
    assert quotes.weight[0] / quotes.weight[1] == pytest.approx(4)


def test_fx_table_and_vols_by_delta_agree(load):
    table = load(",ATM,25D RR,25D BF\n,Mid,Mid,Mid\n6M,10,-1,0.5")
    assert_close(table.vol, [0.11, 0.1, 0.1], rtol=1e-7)
    assert "conventions: spot delta, not premium-adjusted, delta-neutral ATM, smile butterflies" in table.notices
    for text in "Tenor,25P,ATM,25C\n6M,11,10,10", "expiry,delta,vol\n0.5,-0.25,0.11\n0.5,ATM,0.1\n0.5,0.25,0.1":
        assert_close(load(text).strike, table.strike, rtol=1e-7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("expiry,strike,vol\n1,90,1.2\n1,100,1.1", "--vol-unit"),
        ("expiry,strike,vol\n1,90,0.2\n1,95,0.2\n1,100,20", "line 4, column 'vol': the volatilities mix"),
        ("expiry,strike,vol\n1,0.9,0.2", "--axis"),
        ("expiry,strike,vol\n1,90,high", "line 2, column 'vol'"),
        ("expiry,strike,price\n1,90,12", "need a type column"),
        ("expiry,strike,vol\n-1,90,0.2", "no usable quote is left"),
        ("type,expiry,strike,price\nyoy_cap,5,2,0.01", "put (%) in the header"),
        ("Tenor,ATM,25D RR\n1Y,10,1", "25D BF"),
    ],
)
def test_what_is_open_is_refused(load, text, message):
    with pytest.raises(jp.InputError, match=re.escape(message)):
        load(text)
