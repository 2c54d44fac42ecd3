"""Files as exchanges, brokers and spreadsheets save them, with synthetic numbers whose right reading is known."""

import dataclasses
import datetime
import re

import numpy as np
import openpyxl
import pytest
import QuantLib as ql
from support import BLACK, assert_close, write

import calibration
import jaxpricer as jp

TODAY = datetime.date(2024, 3, 15)
EQUITY = dataclasses.replace(BLACK, spot=400.0, valuation_date=TODAY)
FX = dataclasses.replace(EQUITY, spot=120.0, domestic=jp.Rates(rate=0.01), foreign=jp.Rates(rate=0.025))
INFLATION = jp.Hybrid(
    spot=100.0,
    volatility=jp.Constant(sigma=0.01),
    domestic=jp.Rates(rate=0.0),
    foreign=jp.Rates(times=[5.0], zc_swap_rates=[0.02]),
)
YEARS = 35 / 365  # to 19 April
STRIKES = (380, 390, 400, 410, 420)


def price(side, strike, years=YEARS, stale=1.0):
    """At a volatility of 20%."""
    kind = ql.Option.Call if side[0] in "cC" else ql.Option.Put
    return ql.blackFormula(kind, strike, stale * 400 * np.exp(0.03 * years), 0.2 * years**0.5, np.exp(-0.03 * years))


def market(*terms, **more):
    return f"{price(*terms, **more) - 0.02},{price(*terms, **more) + 0.02}"


def stacked(header, line):
    return "\n".join([header, *(line(side, strike) for side in "CP" for strike in STRIKES)])


def beside(header, line):
    return "\n".join([header, *map(line, STRIKES)])


@pytest.fixture
def load(tmp_path):
    def load(text, model=EQUITY, **options):
        return calibration.load_quotes(write(tmp_path / "quotes.csv", text), model, **options)

    return load


def assert_five_of_twenty_percent(quotes):
    assert sorted(quotes.strike) == list(STRIKES)
    assert_close(quotes.expiry, YEARS, rtol=1e-12)
    assert_close(quotes.vol, 0.2, atol=1e-9)


PLAIN = stacked("Expiry,Type,Strike,Bid,Ask", lambda s, k: f"2024-04-19,{s},{k},{market(s, k)}")
CHAINS = {
    "a footer": PLAIN + '\n"Saved from a sample site on 03-15-2024"',
    "a footer with commas": PLAIN + "\n\nDelayed, indicative, not advice, see terms, and, more\nRows,10",
    "a total": PLAIN + "\nTotal,,,112.5,113.1",
    "a full total": PLAIN + "\n2024-04-19,Total,4000,112.5,113.1",
    "units": stacked("Expiry,Type,Strike,Bid,Ask\ndays,,USD,USD,USD", lambda s, k: f"35,{s},{k},{market(s, k)}"),
    "a repeated header": PLAIN.replace("\n2024-04-19,P,380", "\nExpiry,Type,Strike,Bid,Ask\n2024-04-19,P,380"),
    "a company called Total": stacked(
        "Name,Expiry,Type,Strike,Bid,Ask", lambda s, k: f"Total,35D,{s},{k},{market(s, k)}"
    ),
    "excel's numbers for dates": PLAIN.replace("2024-04-19", "45401"),
    "years that agree": stacked("Expiry,T,Type,Strike,Mid Price", lambda s, k: f"20240419,0.1,{s},{k},{price(s, k)}"),
    "volume called vol": stacked(
        "Expiry,Type,Strike,Last,Vol,Open Int", lambda s, k: f"35D,{s},{k},{price(s, k)},{k % 7},9"
    ),
    "volume alone": stacked("Expiry,Type,Strike,Last,Vol", lambda s, k: f"35D,{s},{k},{price(s, k)},1.2K"),
    "volume beside iv": stacked("Expiry,Type,Strike,Vol,IV", lambda s, k: f"35D,{s},{k},{k % 70},0.2"),
    "occ symbols": stacked("Contract,Bid,Ask", lambda s, k: f"ABC   240419{s}00{k}000,{market(s, k)}"),
    "short symbols": stacked("Symbol,Last", lambda s, k: f".ABC240419{s}{k},{price(s, k)}"),
    "dashed symbols": stacked("Instrument,Mark", lambda s, k: f"ABC-19APR24-{k}-{s},{price(s, k)}"),
    "tickers": stacked("Ticker,Bid,Ask", lambda s, k: f"ABC US 04/19/24 {s}{k} Index,{market(s, k)}"),
    "month letters": beside(
        "ABC (SAMPLE),400.00,+1.00,\nCalls,Bid,Ask,Vol,Open Int,Puts,Bid,Ask,Vol,Open Int,",
        lambda k: (
            f"24 Apr {k}.00 (ABC2419D{k}-E),{market('C', k)},1,3,24 Apr {k}.00 (ABC2419P{k}-E),{market('P', k)},7,5,"
        ),
    ),
    "puts on the left": beside(
        "Expiry,Puts,Bid,Ask,Strike,Calls,Bid,Ask", lambda k: f"35D,,{market('P', k)},{k},,{market('C', k)}"
    ),
    "saved by pandas": beside(
        "Expiry,Bid,Ask,Strike,Bid.1,Ask.1", lambda k: f"35D,{market('C', k)},{k},{market('P', k)}"
    ),
}


@pytest.mark.parametrize("name", CHAINS)
def test_chain(load, name):
    assert_five_of_twenty_percent(load(CHAINS[name]))


def test_what_is_no_quote_is_dropped_with_a_notice(load):
    assert "dropped line 12: it is a footer" in load(CHAINS["a footer"]).notices
    assert "dropped line 12: it is a total" in load(CHAINS["a total"]).notices
    assert "dropped line 2: it gives the units" in load(CHAINS["units"]).notices


class TestForwardFromParity:
    STALE = stacked("Expiry,Type,Strike,Bid,Ask", lambda s, k: f"35D,{s},{k},{market(s, k, stale=0.99)}")

    def test_a_stale_spot_leaves_no_step_and_is_reported(self, load):
        quotes = load(self.STALE)
        assert_five_of_twenty_percent(quotes)
        assert_close(quotes.forward, 0.99 * EQUITY.forward(YEARS), rtol=1e-12)
        assert any("-1.00% from the model's" in notice for notice in quotes.notices)

    def test_a_stale_pair_at_the_money_is_outvoted(self, load):
        quotes = load(self.STALE.replace(market("P", 400, stale=0.99), market("P", 400, stale=1.02)))
        assert_five_of_twenty_percent(quotes)

    def test_an_expiry_without_pairs_keeps_its_neighbours_gap(self, load):
        quotes = load(f"{self.STALE}\n2Y,C,450,{market('C', 450, 2.0, stale=0.99)}")
        assert_close(quotes.vol, 0.2, atol=1e-9)

    def test_an_option_keeps_the_models(self, load):
        quotes = load(self.STALE, forwards="model")
        assert (quotes.forward, np.ptp(quotes.vol) > 0.04) == (None, True)
        assert any("the model's forwards are kept" in notice for notice in quotes.notices)


def test_each_dropped_line_is_listed_with_its_reason(load):
    bad = [
        "2024-03-01,C,400,1,2",
        "35D,C,430,0,1",
        "35D,C,440,2,1",
        "35D,C,450,#N/A,1",
        "35D,C,460,500,501",
        "35D,C,470,-1,1",
    ]
    quotes = load("\n".join([PLAIN, *bad]))
    assert_five_of_twenty_percent(quotes)
    reasons = {line: reason for line, _, reason in quotes.dropped}
    expected = ["expired", "no bid", "bid is above the ask", "error value", "no-arbitrage bounds", "negative"]
    assert all(words in reasons[line] for line, words in enumerate(expected, 12))
    assert [line for line, reason in reasons.items() if "in the money" in reason] == [2, 3, 4, 10, 11]


def test_in_the_money_quotes_go_only_where_the_other_side_covers_them(load):
    legs = [("C", 370), ("C", 385), ("P", 380), ("P", 390), ("C", 410), ("P", 430)]
    quotes = load("\n".join(["Expiry,Type,Strike,Price", *(f"35D,{s},{k},{price(s, k)}" for s, k in legs)]))
    assert [line for line, *_ in quotes.dropped] == [3]


def test_prices_at_the_smallest_tick_go_unless_a_filter_is_given(load):
    text = PLAIN + "\n35D,P,200,0.05,0.08\n35D,C,470,0.05,4.8"
    assert_five_of_twenty_percent(load(text))
    assert len(load(text, moneyness_range=(0, 9), max_spread=9)) == 7


def test_filters(load):
    text = "T,K,bid vol,ask vol\n1W,400,.2,.21\n1Y,400,.2,.21\n1Y,200,.3,.31\n1Y,420,.2,.25\n5Y,400,.2,.21"
    quotes = load(text, expiries=(0.1, 2), moneyness_range=(0.8, 1.2), max_spread=0.02)
    assert (quotes.expiry.tolist(), quotes.strike.tolist()) == ([1.0], [400.0])
    assert [re.search("expiry|strike|spread", reason)[0] for *_, reason in quotes.dropped] == [
        "expiry",
        "strike",
        "spread",
        "expiry",
    ]


@pytest.mark.parametrize(
    ("text", "message", "options", "first"),
    [
        (
            "Expiry,Texp,Strike,Vol\n20240920,0.25,400,0.2",
            "--expiry-column 'Texp'",
            {"expiry_column": "Texp"},
            (0.25, 400, 0.2),
        ),
        ("Expiry,Strike,Vol,Open Int\n1,400,20,126", "look like volumes", {"quoted": "vol"}, (1, 400, 0.2)),
        (
            "Expiry,90,100,110\n1,22,20,19",
            "strikes or percentages",
            {"axis": "moneyness", "moneyness": "spot"},
            (1, 360, 0.22),
        ),
        ("T,Strike,IV\n1,90,.22\n1,100,.2\n1,110,.19", "strikes or percentages", {"axis": "strike"}, (1, 90, 0.22)),
        (
            stacked("Expiry,Type,Strike,Bid,Ask", lambda s, k: f"1,{s},{k},{k / 20 - 0.1},{k / 20 + 0.1}"),
            "--quoted vol",
            {"quoted": "vol"},
            (1, 420, 0.21),
        ),
    ],
    ids=["years against dates", "volume", "unnamed percentages", "named percentages", "volatilities with a type"],
)
def test_what_is_open_is_refused_until_an_option_settles_it(load, text, message, options, first):
    with pytest.raises(jp.InputError, match=re.escape(message)):
        load(text)
    quotes = load(text, **options)
    assert_close([quotes.expiry[0], quotes.strike[0], quotes.vol[0]], first, rtol=1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "Laufzeit,Basispreis,Vola\n1,400,0.2",
            "unknown layout: no column for the expiry.*'Basispreis'.*Looked for: an FX",
        ),
        (
            beside("Expiry,Bid,Ask,Strike,Bid,Ask", lambda k: f"35D,{market('P', k)},{k},{market('C', k)}"),
            "would not fall",
        ),
        (
            stacked("Expiry,Type,Strike,Price", lambda s, k: f"35D,{s},{k},{price(s, k) / 400}"),
            "not prices in the strike's unit",
        ),
        ("expiry,strike,vol,fwd\n1,400,0.2,#REF!", "column 'fwd': is '#REF!'"),
    ],
    ids=["unknown layout", "sides exchanged", "prices in the underlying", "error value"],
)
def test_what_cannot_be_right_is_refused(load, text, message):
    with pytest.raises(jp.InputError, match=message):
        load(text)


class TestFx:
    @pytest.mark.parametrize("header", ["25D MS", "MS25", "25 Delta Market Strangle", "25D BF (market)"])
    def test_a_header_can_name_a_market_strangle(self, load, header):
        quotes = load(f"Tenor,ATM,25D RR,{header}\n1Y,15.0,-8.0,0.25", FX, premium_adjusted=True)
        assert_close(quotes.vol, [0.2009, 0.15, 0.1209], atol=5e-5)

    def test_a_plain_strangle_must_be_explained_where_it_matters(self, load):
        text = "Tenor,ATM,25D RR,25D STR\n1Y,15.0,-8.0,0.25"
        with pytest.raises(jp.InputError, match="give --butterfly market or smile"):
            load(text, FX)
        assert_close(load(text, FX, butterfly="smile").vol, [0.1925, 0.15, 0.1125], rtol=1e-12)
        assert len(load(text.replace("-8.0", "0"), FX)) == 3

    def test_a_delta_that_is_not_stated_is_asked_for(self, load):
        text = ",expiry_date,vol_atm,vol_rr,vol_bf,mty\n1M,2024-04-15,0.101,-0.006,0.002,0.08493"
        with pytest.raises(jp.InputError, match="--wing-delta"):
            load(text, FX)
        quotes = load(text, FX, wing_delta=25)
        assert_close(quotes.vol, [0.106, 0.101, 0.1], rtol=1e-12)
        assert_close(quotes.expiry, 31 / 365, rtol=1e-12)

    def test_a_sheet_with_merged_headers_and_two_sides(self, tmp_path):
        book = openpyxl.Workbook()
        rows = [[TODAY], ["Tenor", "ATM", None, "25D RR", None, "25D BF"], [None, *["Bid", "Ask"] * 3]]
        for row in [*rows, ["1Y", 9.5, 10.5, -1.2, -0.8, 0.4, 0.6], ["Source: a sample"]]:
            book.active.append(row)
        for merged in "A1:G1", "A2:A3", "B2:C2", "D2:E2", "F2:G2", "A5:G5":
            book.active.merge_cells(merged)
        book.save(tmp_path / "fx.xlsx")
        assert_close(calibration.load_quotes(tmp_path / "fx.xlsx", FX).vol, [0.11, 0.1, 0.1], rtol=1e-12)


class TestKeyValueMarket:
    FX_LINES = "".join(
        f"2024-03-15 FX_OPTION/RATE_LNVOL/ABC/XYZ/1Y/{label} {value}\n"
        for label, value in (("ATM", 0.1), ("25RR", -0.01), ("25BF", 0.005))
    )
    CAP_LINES = (
        "# A sample, one quote to a line\n"
        "20240315,YY_INFLATIONCAPFLOOR/PRICE/XYZCPI/2Y/C/0.03,31.0\n"
        "20240315,ZC_INFLATIONCAPFLOOR/PRICE/XYZCPI/5Y/F/0.01,24.0\n"
        "20240315,YY_INFLATIONSWAP/RATE/XYZCPI/5Y,0.021\n"
        "20240315,IR_SWAP/RATE/XYZ/2D/6M/5Y,0.03\n"
    )

    def test_fx_smiles(self, load):
        quotes = load(self.FX_LINES, FX, butterfly="smile")
        assert_close(quotes.vol, [0.11, 0.1, 0.1], rtol=1e-12)
        assert_close(quotes.strike, load("Tenor,ATM,25RR,25BF\n1Y,10,-1,0.5", FX).strike, rtol=1e-12)

    def test_inflation_prices_in_bp_and_a_swap_rate(self, load):
        quotes = load(self.CAP_LINES, INFLATION)
        assert (quotes.type.tolist(), quotes.yoy_swap_rates) == (["yoy_cap", "zc_floor"], {5.0: 0.021})
        assert_close(quotes.price, [0.0031, 0.0024], rtol=1e-12)

    def test_normal_volatilities_become_prices_on_the_files_curve(self, load):
        text = "20240315 YY_INFLATIONCAPFLOOR/RATE_NVOL/I/2Y/F/0.02 0.005\n20240315 ZC_INFLATIONSWAP/RATE/I/2Y 0.025"
        floorlets = [ql.bachelierBlackFormula(ql.Option.Put, 0.02, 0.025, 0.005 * years**0.5) for years in (1, 2)]
        assert_close(load(text, INFLATION).price, sum(floorlets), rtol=1e-10)

    def test_several_underlyings_and_contradictions_are_named(self, load):
        with pytest.raises(jp.InputError, match="has quotes on ABC/XYZ, XYZCPI; choose one with --underlying"):
            load(self.FX_LINES + self.CAP_LINES, FX)
        assert len(load(self.FX_LINES + self.CAP_LINES, FX, underlying="abcxyz")) == 3
        with pytest.raises(
            jp.InputError, match=re.escape("line 4: FX_OPTION/RATE_LNVOL/ABC/XYZ/1Y/ATM is 0.2 here, but 0.1")
        ):
            load(self.FX_LINES + self.FX_LINES.replace("ATM 0.1", "ATM 0.2"), FX)


@pytest.mark.xdist_group("constant-fits")
def test_a_floor_below_its_intrinsic_value_does_not_pull_the_fit(load):
    truth = jp.with_parameters(INFLATION, {"volatility.sigma": 0.012})
    prices = jp.price(truth, jp.YearOnYearCap(strike=0.03, expiry=[2.0, 5.0]))
    lines = [f"yoy_cap,{years},0.03,{1e4 * price}" for years, price in zip((2, 5), prices, strict=True)]
    read = load("\n".join(["type,expiry,strike,price (bp)", *lines, "yoy_floor,5,0.04,900"]), INFLATION)
    assert [(line, "intrinsic" in reason) for line, _, reason in read.dropped] == [(4, True)]
    given = calibration.Quotes(
        type=["yoy_cap", "yoy_cap", "yoy_floor"], expiry=[2, 5, 5], strike=[0.03, 0.03, 0.04], price=[*prices, 0.09]
    )
    fit = calibration.calibrate(INFLATION, given)
    assert (fit.converged, fit.model.volatility.sigma) == (True, pytest.approx(0.012, rel=1e-5))
    assert "numbered [2] are outside the no-arbitrage bounds" in fit.notices[0]
