"""Files of curves, swaptions, caps and other venues' options. The layouts are real, and the numbers synthetic."""

import dataclasses
import datetime
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from support import assert_close, run, write

import calibration
import jaxpricer as jp

FILES = Path(__file__).parent / "desk_files"
RATES, FX, CPI, COIN, EQUITY = (jp.load_model(FILES / f"{name}.toml") for name in "rates fx cpi coin equity".split())


@pytest.fixture
def file(tmp_path):
    """One of the folder's by its name, or else one with this text."""
    return lambda text: FILES / text if "\n" not in text else write(tmp_path / "quotes.csv", text)


@pytest.fixture
def curves(file):
    return lambda text, model=RATES, **options: calibration.build_curves(model, file(text), **options)


@pytest.fixture
def load(file):
    return lambda text, model=RATES, **options: calibration.load_quotes(file(text), model, **options)


def refused(text):
    return pytest.raises(jp.InputError, match=text)


def says(result, text):
    return any(text in notice for notice in result.notices)


def zero_rates(built, side="domestic"):
    curve = getattr(built.model, side)
    return -curve.log_discount(curve.times) / curve.times


class TestCurves:
    PLAIN = "expiry,ois_rate\n1Y,0.0311\n2Y,0.0303\n5Y,0.0316\n"

    @pytest.mark.parametrize(
        ("text", "options"),
        [
            ("Curve of the day\n\nTerm;OIS\n;%\n1Y;3,11\n2Y;3,03\n5Y;3,16\nSource: a broker\n", {}),
            ("term,ois bid (%),ois ask (%),ticker\n1Y,3.10,3.12,A\n2Y,3.02,3.04,B\n5Y,3.15,3.17,C\n", {}),
            ("term,OIS,\n,Bid,Ask\n1Y,3.10%,3.12%\n2Y,3.02%,3.04%\n5Y,3.15%,3.17%\n", {}),
            ("term,ois (bp)\n0D,300\n5Y,316\n12M,311\n1Y,311\n2Y,303\n3Y,#N/A\n", {}),
            ("type,term,ois\nOIS,1Y,3.11\nFUT,18M,96.9\nOIS,2Y,3.03\nOIS,5Y,3.16\n", {"rate_unit": "percent"}),
            ("curve-bid-ask.csv", {"columns": {"ois_rate (%)": "bid,ask"}}),
            ("Term,Unit,ois (%)\n12,MO,3.11\n2,YR,3.03\n5,YR,3.16\n", {}),
            ("A desk's curve\nTerm,1Y,2Y,5Y\nois (%),3.11,3.03,3.16\n", {}),
            (
                "Date,1 Yr,2 Yr,5 Yr\n2025-02-07,3,3,3\n2025-02-10,3.11,3.03,3.16\n",
                {"columns": {"ois_rate (%)": "2025-02-10"}},
            ),
            ("start,term,ois (%)\n,1Y,3.11\n2D,2Y,3.03\n1Y,3Y,3.5\n,5Y,3.16\n", {}),
            ("index,term,ois (%)\nSOFR,1Y,3.11\nSOFR,2Y,3.03\nFF,3Y,3.5\nSOFR,5Y,3.16\n", {"rate_index": "sofr"}),
            ("index,term,ois (%)\nA,1Y,3.11\nA,2Y,3.03\nB,5Y,3.16\n", {"columns": {"ignore": "index"}}),
            ("a,b\n1Y,0.0311\n2Y,0.0303\n5Y,0.0316\n", {"columns": {"expiry": "#1", "ois_rate": "b"}}),
        ],
    )
    def test_ordinary_variants_give_the_same_curve(self, curves, text, options):
        assert_close(zero_rates(curves(text, **options)), zero_rates(curves(self.PLAIN)), atol=1e-12)

    def test_two_series_are_not_spliced(self, curves, load):
        with refused(r"line 3, column 'Curve'.*'SOFR' and 'FED FUNDS'.*--rate-index"):
            curves("Curve,term,ois (%)\nSOFR,1Y,3.11\nFed Funds,2Y,3.03\n")
        swaptions = "ccy,expiry,tenor,normal_vol\nEUR,1Y,5Y,0.008\nUSD,2Y,5Y,0.01\n"
        with refused("'EUR' and 'USD'.*--underlying"):
            load(swaptions)
        assert load(swaptions, underlying="USD").expiry.tolist() == [2.0]

    @pytest.mark.parametrize(
        ("text", "discount"),
        [
            ("expiry,zero rate (annual)\n2,4%\n", 1.04**-2),
            ("expiry,zero rate (annualised)\n2,4%\n", np.exp(-0.08)),
            ("expiry,zero rate,compounding\n2,4%,Semi-Annual\n", 1.02**-4),
            ("expiry,zero rate,compounding\n2,4%,simple\n", 1 / 1.08),
        ],
    )
    def test_zero_rates_are_compounded_as_the_table_says(self, curves, text, discount):
        assert_close(curves(text).model.discount(2.0), discount, atol=1e-12)

    def test_low_rates_in_percent_are_asked_about(self, curves):
        with refused(r"line 5.*0.14% or 14%.*--rate-unit"):
            curves("low-percent-curve.csv")
        with refused("--rate-unit"):
            curves("expiry,ois_rate\n1Y,-0.05\n2Y,-0.04\n")
        assert_close(curves("low-percent-curve.csv", rate_unit="percent").model.discount(10.0), 0.98608, atol=5e-6)

    def test_high_rates_need_no_question_on_a_model_that_has_them(self, curves):
        model = dataclasses.replace(RATES, domestic=jp.Rates(rate=0.12))
        assert_close(curves("expiry,zero_rate\n1Y,0.14\n5Y,0.13\n", model).model.domestic.zero_rates, [0.14, 0.13])

    def test_a_date_beside_a_tenor_is_the_pillar(self, curves):
        built = curves("curve-end-dates.csv")
        assert_close(zero_rates(built), 0.03, atol=3e-7)
        assert says(built, "'End Date' as expiry") and says(built, "not read: 'Tenor'")

    def test_an_unknown_column_is_named_and_can_be_read(self, curves):
        assert says(curves("curve-unread-column.csv", FX), "not read: 'fx pts fwd'")
        model = curves("curve-unread-column.csv", FX, columns={"fx_points": "fx pts fwd"}, underlying="EURUSD").model
        assert_close(model.forward(np.array([0.5, 1.0])), [1.1098, 1.1208], atol=1e-10)

    def test_today_and_the_short_tenors(self, curves):
        assert curves("curve-today-row.csv").model.domestic.times.tolist() == [1, 5]
        assert_close(curves("curve-spot-week.csv").model.domestic.times, [7 / 365, 1, 5])
        built = curves("tenor,fx_points\nON,0.6\nTN,0.6\nSpot,\nSN,0.7\nSW,4.5\n", FX, pip=1e-4)
        assert_close(built.model.forward(np.array([1, 7]) / 365), [1.10007, 1.10045], atol=1e-12)
        assert says(built, "does not run from the spot date")

    def test_overnight_rates_follow_each_other_to_the_spot_date(self, curves):
        model = dataclasses.replace(RATES, conventions=jp.Conventions(domestic=jp.SwapConventions(calendar="USD")))
        model = curves("tenor,ois\nON,0.03\nTN,0.04\nSW,0.05\n", model).model
        expected = 1 / np.cumprod([1 + 0.03 / 360, 1 + 0.04 / 360, 1 + 0.05 * 7 / 360])
        assert_close(model.discount(np.array([1, 2, 9]) / 365), expected, atol=1e-12)

    @pytest.mark.parametrize(
        ("text", "cause"),
        [
            ("curve-no-rows.csv", "no rows of quotes"),
            ("expiry,ois\n12M,0.03\n1Y,0.031\n", "line 3: two quotes.* on line 2"),
            ("expiry,discount\n0D,0.99\n1Y,0.97\n", "line 2.*must be 1"),
            ("expiry,ois\n1Y,\n", "no usable quote"),
            ("expiry,basis_spread\n1Y,-0.004\n", "either leg"),
        ],
    )
    def test_refusals_name_the_cause(self, curves, text, cause):
        with refused(cause):
            curves(text, FX)

    @pytest.mark.parametrize("name", ["curve-bid-ask.csv", "curve-header-lost.csv"])
    def test_the_remedy_in_the_message_works(self, name, tmp_path):
        command = ["curves", FILES / "rates.toml", FILES / name, "--date-order", "dmy", "-o", tmp_path / "out.toml"]
        first = run(*command)
        assert first.exit_code == 2 and "line 1" in first.output
        assert run(*command, *shlex.split(re.search("--column '.*'", first.output)[0])).exit_code == 0
        assert_close(jp.load_model(tmp_path / "out.toml").discount(1.0), 1 / 1.031, atol=1e-4)

    @pytest.mark.parametrize("name", ["cpi-linear.toml", "cpi-from-file.toml"])
    def test_inflation_swaps_a_month_apart(self, curves, name):
        model = curves("zc-monthly.csv", jp.load_model(FILES / name)).model
        ends = np.array(["2025-09-16", "2025-10-16", "2026-06-16"], "datetime64[D]")
        _, growth = model.conventions.inflation.growth(ends, model.log_growth)
        assert_close(201 * growth, [202.0434, 202.4596, 205.82], atol=6e-5)

    @pytest.mark.parametrize(
        "text",
        [
            "DATE,CPIAUCNS\n03/01/2025,200.6\n04/01/2025,201.0\n05/01/2025,.\n",
            "DATAFLOW,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG\nX,EA,2025-03,200.6,\nX,EA,2025-04,201.0,p\n",
            "freq,unit,geo\\TIME_PERIOD\t2025-03 \t2025-04 \t2025-05 \nM,I15,EA\t200.6 \t201.0 p\t: \n",
            "Month;Index\nMar 2025;200,6\nApr 2025;201,0\nMay 2025;201,3\nSource: an office\n",
            "2025-03-01,200.6\n2025-04-01,201.0\n",
            "DATE,TIME PERIOD,HICP\n2025-03-31,2025Mar,200.6\n2025-04-30,2025Apr,201.0\n2025-05-31,2025May,ND\n",
            "Index,Date,PX_LAST,PX_BID\nCPI,2025-03-01,200.6,200\nCPI,2025-04-01,201.0,200\n",
        ],
    )
    def test_fixings_as_their_publishers_give_them(self, text, tmp_path):
        write(tmp_path / "cpi-fixings.csv", text)
        result = run(
            "curves",
            write(tmp_path / "m.toml", (FILES / "cpi-from-file.toml").read_text()),
            FILES / "zc-monthly.csv",
            "-o",
            tmp_path / "out.toml",
        )
        assert result.exit_code == 0, result.output
        assert jp.load_model(tmp_path / "out.toml").conventions.inflation.fixings == (
            ("2025-03", 200.6),
            ("2025-04", 201.0),
        )

    def test_fixings_of_two_series_are_not_spliced(self, tmp_path):
        write(tmp_path / "cpi-fixings.csv", "geo,month,value\nDE,2025-03,200.6\nFR,2025-04,201.0\n")
        with refused("both 'DE' and 'FR'"):
            jp.load_model(write(tmp_path / "m.toml", (FILES / "cpi-from-file.toml").read_text()))


class TestMarketFiles:
    def test_equal_quotes_of_one_day_are_one_pillar(self, curves):
        model = curves("ore-12m-and-1y.txt", FX, underlying="EUR/USD").model
        assert_close(model.forward(model.foreign.times), [1.111, 1.1215, 1.138], atol=1e-10)

    def test_indices_are_kept_apart(self, curves, load):
        with refused("unnamed .* and SOFR .*--rate-index"):
            curves("ore-two-ois-families.txt", underlying="USD")
        assert len(curves("ore-two-ois-families.txt", rate_index="sofr").model.domestic.times) == 2
        assert len(curves("ore-two-ois-families.txt", rate_index="unnamed").model.domestic.times) == 3
        text = (FILES / "ore-named-indices.txt").read_text().replace("LIBOR", "usd-libor-3m")
        with refused("SOFR .* and usd-libor-3m .*--rate-index"):
            load(text)
        assert_close(load(text, rate_index="LIBOR").vol, [0.0112, 0.0108], rtol=1e-12)
        with refused("unknown rate index"):
            load(text, rate_index="ESTER")

    @pytest.mark.parametrize("day", ["20250602", "2025-06-02", "2025/06/02", "02/06/2025", "02.06.25", "45810"])
    def test_the_day_is_checked_however_it_is_spelt(self, load, day):
        text = (FILES / "ore-other-day.txt").read_text().replace("20250530", day)
        assert_close(load(text, FX).vol, [0.075, 0.078], rtol=1e-12)
        with refused("set valuation_date = 2025-06-02"):
            load(text, dataclasses.replace(FX, valuation_date=datetime.date(2025, 6, 5)))

    @pytest.mark.parametrize("name", ["ore-mixed-units-silent.txt", "ore-mixed-units-refused.txt"])
    def test_units_go_by_the_kind_of_key(self, load, name):
        assert_close(load(name, CPI).price[:4], [0.0007, 0.0009, 0.0018, 0.0045], rtol=1e-12)
        assert set(load(name, CPI, types="yoy").type) == {"yoy_cap"}

    def test_overnight_caps_are_refused_as_such(self, load):
        with refused("line 2: caps on an overnight rate"):
            load("ore-overnight-caps.txt", underlying="USD caps")

    @staticmethod
    def market(*entries):
        return "".join(f"20250602 {entry}\n" for entry in entries)

    def test_outrights_and_the_first_of_two(self, curves):
        text = self.market("IR_SWAP/RATE/USD/2D/1D/1Y 0.04", *(f"FXFWD/PRICE/EUR/USD/1Y {n}" for n in (1.12, 1.13)))
        with refused("line 3.*--keep-first"):
            curves(text, FX, underlying="EUR/USD")
        assert_close(curves(text, FX, underlying="EUR/USD", keep_first=True).model.forward(1.0), 1.12, atol=1e-10)

    def test_shifted_volatilities_and_their_smile(self, load):
        key = "SWAPTION/RATE_SLNVOL/EUR/1Y/5Y"
        quotes = load(self.market(f"{key}/ATM 0.2", f"{key}/Smile/-0.01 0.03", "SWAPTION/SHIFT/EUR/5Y 0.02"))
        assert_close([*quotes.vol, *quotes.shift], [0.2, 0.23, 0.02, 0.02], rtol=1e-12)
        assert_close(quotes.kind.strikes(RATES), np.expm1(0.03) - np.array([0, 0.01]), atol=1e-14)

    def test_named_caps(self, load):
        key = "CAPFLOOR/RATE_NVOL/EUR/EUR-EURIBOR-6M/5Y/6M"
        quotes = load(self.market(f"{key}/0/0/0.02 0.008", f"{key}/1/1/0 0.007"))
        assert_close(quotes.kind.strikes(RATES), [0.02, 2 * np.expm1(0.015)], atol=1e-14)
        assert quotes.period.tolist() == [0.5, 0.5]

    @pytest.mark.parametrize(
        ("pair", "adjusted"), [("USD/JPY", True), ("EUR/USD", False), ("EUR/GBP", True), ("AUD/USD", False)]
    )
    def test_a_known_pair_has_its_conventions(self, load, pair, adjusted):
        labels = {"ATM": 0.1, "25RR": -0.02, "25BF": 0.005}
        tenors = ("1Y", "2Y", "10Y")
        table = "\n".join(["tenor,ATM,25RR,25BF", *(f"{tenor},0.1,-0.02,0.005" for tenor in tenors)])
        keys = [f"FX_OPTION/RATE_LNVOL/{pair}/{tenor}/{name} {vol}" for tenor in tenors for name, vol in labels.items()]
        usual = {"premium_adjusted": adjusted, "butterfly": "market"}
        for text, until in (self.market(*keys), 2.0), (f"{pair} smiles\n{table}", 1.0):
            assert_close(load(text, FX).strike, load(table, FX, spot_delta_until=until, **usual).strike, rtol=1e-12)
        stated = {"premium_adjusted": False, "butterfly": "smile", "delta": "spot"}
        assert_close(load(self.market(*keys), FX, **stated).strike, load(table, FX).strike, rtol=1e-12)


class TestChains:
    @pytest.mark.parametrize("name", ["coin-premiums.csv", "coin-forwards.csv"])
    @pytest.mark.parametrize("quoted", [None, "vol"])
    def test_coins(self, load, name, quoted):
        quotes = load(name, COIN, quoted=quoted)
        assert_close(quotes.vol, 0.6, atol=1e-3)
        assert_close(np.unique(quotes.forward), [40_900, 44_000], rtol=1e-12)

    def test_coin_premiums_alone_are_asked_about(self, load):
        text = re.sub(r"(,[^,\n]*){2}\n", "\n", (FILES / "coin-premiums.csv").read_text())
        with refused("--price-unit underlying"):
            load(text, COIN)
        quotes = load(text, COIN, price_unit="underlying")
        assert_close(quotes.vol, 0.6, atol=1e-3)
        assert_close(np.unique(quotes.forward), [40_900, 44_000], rtol=2e-4)

    def test_morning_and_evening_series(self, load):
        quotes = load("two-roots.csv", EQUITY)
        assert_close(np.unique(quotes.expiry) * 365, [4 - 6.5 / 24, 4], rtol=1e-12)
        assert_close(quotes.vol, 0.2, atol=2e-3)
        assert len(load("two-roots.csv", EQUITY, underlying="XYZW")) == len(quotes) / 2
        with refused("XYZ and ABC share an expiry.*--underlying"):
            load((FILES / "two-roots.csv").read_text().replace("XYZW", "ABC"), EQUITY)

    @pytest.mark.parametrize("name", ["chain-one-expiry.csv", "chain-dash-in-last-column.csv"])
    def test_a_chain_of_one_expiry(self, load, name):
        with refused("--column expiry=6M"):
            load(name, EQUITY)
        quotes = load(name, EQUITY, columns={"expiry": "6M"})
        assert_close(quotes.vol[:5], 0.2, atol=1e-3)
        assert set(quotes.expiry) == {0.5} and says(quotes, "not read: 'OI'")

    def test_named_columns_win_over_the_usual_ones(self, load):
        text = "when,level,bid,ask,my vol\n1Y,1000,5,6,21\n2Y,1000,7,8,22\n"
        quotes = load(text, EQUITY, columns={"expiry": "when", "strike": "level", "vol (%)": "my vol"})
        assert_close(quotes.vol, [0.21, 0.22], rtol=1e-12)
        with refused("unknown header 'ivy'"):
            load(text, EQUITY, columns={"vol": "ivy"})

    def test_mids_and_spreads_by_delta(self, load):
        quotes = load("fx-mid-spread.csv", FX)
        assert_close(quotes.vol[:3], [0.072, 0.071, 0.076], rtol=1e-12)
        assert len(quotes) == 9 and quotes.strike[2] < quotes.strike[0] < quotes.strike[1]
        assert len(load("fx-mid-spread.csv", FX, max_spread=0.0035)) == 7


class TestRateQuotes:
    def test_caps_by_id(self, load):
        with refused("line 2.*--rate-unit percent"):
            load("caps-by-id.csv")
        quotes = load("caps-by-id.csv", rate_unit="percent")
        assert quotes.type.tolist() == ["rate_cap", "rate_cap", "rate_floor"]
        assert_close([quotes.period, quotes.vol], [[0.5, 0.5, 0.25], [0.0078, 0.0088, 0.0085]], rtol=1e-12)
        assert_close(load("caps-by-id.csv", rate_unit="percent", quoted="price").price[0], 0.0061, rtol=1e-12)

    @pytest.mark.parametrize(
        "text",
        [
            "cube-offsets.csv",
            "Expiry,Tenor,-50,0,50\n1Y,5Y,3.0,30.0,-1.5\n",
            "expiry,tenor,strike,vol\n1Y,5Y,ATM-50bp,33\n1Y,5Y,ATM,30\n1Y,5Y,ATM+0.5%,28.5\n",
            "expiry,tenor,offset (bp),vol bid,vol ask\n1Y,5Y,-50,32,34\n1Y,5Y,0,29,31\n1Y,5Y,50,28,29\n",
        ],
    )
    def test_cubes(self, load, text):
        quotes = load(text, vol_type="black")
        assert_close(quotes.vol[:3], [0.33, 0.3, 0.285], rtol=1e-12)
        assert_close(quotes.kind.strikes(RATES)[:3], np.expm1(0.03) + np.array([-0.005, 0, 0.005]), atol=1e-14)

    @pytest.mark.parametrize(
        "text",
        [
            "normal bp,5Y,10Y\n1Y,90,85\n2Y,88,84\nSource: a broker\n",
            "Normal volatilities\nExpiry,5Y,,10Y,\n,Bid,Ask,Bid,Ask\n1Y,89,91,84,86\n2Y,87,89,83,85\n",
            "Swaption,Normal vol\n1Yx5Y,90\n1y x 10y,85\n2Y5Y,88\n24M10Y,84\n",
            "Term,Normal vol (bp)\n1Y5Y,90\n1Y10Y,85\n2Y5Y,88\n2Y10Y,84\n",
            "Name,Expiry,Tenor,Normal vol\n9Y9Y,1Y,5Y,90\n9Y9Y,1Y,10Y,85\n9Y9Y,2Y,5Y,88\n9Y9Y,2Y,10Y,84\n",
            "expiry;tenor;normal vol\n;;bp\n1Y;5Y;90\n1Y;10Y;85\n2Y;5Y;88\n2Y;10Y;84\n",
        ],
    )
    def test_ordinary_variants_of_a_swaption_grid(self, load, text):
        quotes = load(text)
        assert_close(
            [quotes.expiry, quotes.tenor, 1e4 * quotes.vol],
            [[1, 1, 2, 2], [5, 10, 5, 10], [90, 85, 88, 84]],
            rtol=1e-12,
        )

    def test_a_grid_of_caps(self, load):
        quotes = load("Caps: normal volatilities\nTerm,ATM,2%,4%\n2Y,80,75,86\n", columns={"period": "3M"})
        assert set(quotes.type) == {"rate_cap"} and set(quotes.period) == {0.25}
        assert_close(quotes.kind.strikes(RATES), [4 * np.expm1(0.0075), 0.02, 0.04], atol=1e-14)

    @pytest.mark.parametrize("conventions", [None, jp.Conventions(domestic=jp.SwapConventions(calendar="EUR"))])
    def test_a_premium_without_its_first_caplet(self, load, conventions):
        model = dataclasses.replace(RATES, conventions=conventions)
        cap = jp.RateCap(strike=0.02, start=0.5, expiry=3.0, period=0.5)
        if conventions:
            cap = jp.on_dates(model, jp.RateCap, strike=0.02, start="6M", expiry="3Y", period="6M")
        text = f"type,expiry,frequency,strike,price\nCap,3Y,semiannual,2%,{float(jp.price(model, cap))!r}\n"
        quotes = load(text, model, first_caplet=False)
        assert_close(quotes.kind.reprice(jp.verbs.Pricer(model, "auto"))[2], quotes.price, rtol=1e-12)
        assert says(quotes, "leave out the first caplet")
        assert says(load(text.replace("2%", "3.5%"), model), "include the first caplet")

    def test_basis_points_a_day(self, load):
        for text in "expiry,tenor,normal vol (bp/day)\n1Y,5Y,6\n", "Normal vols, in bp per day\nexpiry,2Y,5Y\n1Y,6,6\n":
            assert_close(load(text).vol, 6e-4 * 252**0.5, rtol=1e-12)

    @pytest.mark.parametrize(
        ("text", "expiry", "tenor"),
        [
            ("Swap tenor,1Y,2Y\n10Y,80,81\n", [1, 2], 10),
            ("Swap tenor,5Y,10Y\n6M,80,81\n", 0.5, [5, 10]),
            ("Tenor,6M,2Y\n10Y,80,81\n", [0.5, 2], 10),
            ("Expiry,6M,2Y\n10Y,80,81\n", 10, [0.5, 2]),
        ],
    )
    def test_which_way_a_grid_runs(self, load, text, expiry, tenor):
        found = load(text, vol_type="normal").to_frame()
        assert_close(found["expiry"], expiry)
        assert_close(found["tenor"], tenor)

    def test_years_and_months_are_one_expiry(self, load):
        assert load("Expiry,Moneyness,IV\n1Y6M,1,20%\n1Y6M,1.1,19%\n", EQUITY).expiry.tolist() == [1.5, 1.5]

    def test_a_column_called_date_keeps_the_days_apart(self, load):
        model = dataclasses.replace(RATES, valuation_date=datetime.date(2025, 2, 10))
        found = load("Date,expiry,tenor,normal_vol\n2025-02-07,1Y,5Y,0.008\n2025-02-10,1Y,5Y,0.009\n", model)
        assert found.vol.tolist() == [0.009]

    @pytest.mark.parametrize(
        "text",
        [
            "Cap normal vols\nTerm / Strike (%),2.00,4.00\n2Y,75,86\n",
            "Cap normal vols\nTerm,ATM strike,2%,4%\n2Y,3.05,75,86\n",
            "Cap normal vols\nStrike,2Y\n2%,75\n4%,86\n",
            "Type,Maturity,Strike (%),Normal vol (bp)\nCap,2Y,2,75\nCap,2Y,4,86\n",
        ],
    )
    def test_ordinary_variants_of_a_table_of_caps(self, load, text):
        found = load(text)
        assert_close([found.expiry, found.strike, found.vol], [[2, 2], [0.02, 0.04], [0.0075, 0.0086]], atol=1e-15)

    def test_a_grid_says_what_it_holds(self, load):
        floors = load("Floor premiums (bp)\nTerm,2%,3%\n5Y,60,150\n")
        assert set(floors.type) == {"rate_floor"}
        assert_close(floors.price, [0.006, 0.015], atol=1e-15)
        with refused("whole caps, not caplets"):
            load("Caplet normal vols\nTerm,2%,4%\n2Y,75,86\n")
        with refused("of caps or of floors"):
            load("Cap/floor premiums (bp)\nTerm,2%,3%\n5Y,60,150\n")
        assert set(load("Small-cap index\nExpiry,90%,110%\n1Y,22%,19%\n", EQUITY).type) <= {"call", "put"}

    def test_a_forward_premium_is_discounted(self, load):
        found = load("Type,Expiry,Tenor,Premium (fwd bp)\nPayer,2Y,5Y,200\nRec,2Y,5Y,200\n")
        assert found.type.tolist() == ["payer_swaption", "receiver_swaption"]
        assert_close(found.price, 0.02 * np.exp(-0.06), rtol=1e-12)
