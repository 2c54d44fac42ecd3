"""The products of FX and equity books, and dividends: against published prices, QuantLib and plain simulation."""

import dataclasses
import datetime

import jax
import numpy as np
import polars as pl
import pytest
import QuantLib as ql
from support import BLACK, HESTON, HYBRID, assert_close, assert_price, assert_within_errors, reference, write

import calibration
import jaxpricer as jp
from jaxpricer.files import results, trades
from jaxpricer.files.model_file import from_document
from jaxpricer.files.tables import Reading, Table
from jaxpricer.verbs import Pricer

slow = pytest.mark.slow
FEW_PATHS = jp.MonteCarlo(paths=2**15, steps=12)
QUICK_CASES = "geometric", "variance", "escrowed", "TARF"


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, id=case["name"], marks=[] if case["name"].startswith(QUICK_CASES) else [slow])
        for case in reference("desk")
    ],
)
def test_reference_case(case):
    model, frame = from_document(case["model"]), pl.DataFrame(case["trades"], infer_schema_length=None)
    book = trades.trades_from(Table("", frame, frame.columns, np.arange(len(frame)), 0, Reading()), model, False)
    found = results.compute(Pricer(model, "auto"), book, results.Extras.NOTHING)
    assert set(found["status"]) == {"ok"}
    price, tolerance = frame["price"].to_numpy(), frame["tolerance"].to_numpy()
    error = found["error"].to_numpy() * (found["engine"] == "simulation").to_numpy()
    assert_within_errors(found["price"].to_numpy(), error, price, cap=0.01 * abs(price), allowance=tolerance)


def test_a_forward_and_a_swap_follow_from_the_curves():
    assert_close(jp.price(BLACK, jp.Forward(strike=90.0, expiry=2.0)), 100 - 90 * np.exp(-0.06), rtol=1e-13)
    swaps = jp.InterestRateSwap(strike=0.02, start=-0.25, expiry=1.75, period=1.0, fixing=0.05, is_payer=[True, False])
    first, last = np.exp(-0.03 * np.array([0.75, 1.75]))
    assert_close(jp.price(HYBRID, swaps), np.array([1, -1]) * (0.03 * first + first - 1.02 * last), rtol=1e-12)


def test_under_black_scholes_the_exact_prices_and_their_greeks_are_those_of_normal_returns():
    times = np.arange(1, 5) / 4

    def swap(spot, vol, rate, elapsed):
        lengths = np.diff(times - elapsed, prepend=0)
        return np.exp(-rate * (1 - elapsed)) * (
            (vol**2 * lengths + ((rate - vol**2 / 2) * lengths) ** 2).sum() - 0.03**2
        )

    def asian(spot, vol, rate, elapsed):
        left = times - elapsed
        variance = vol**2 * np.minimum.outer(left, left).mean()
        forward = spot * np.exp((rate - vol**2 / 2) * left.mean() + variance / 2)
        return ql.blackFormula(ql.Option.Put, 105.0, forward, variance**0.5, np.exp(-rate * left[-1]))

    terms = {"expiry": 1.0, "period": 0.25}
    products = {
        swap: jp.VarianceSwap(strike=0.03, **terms),
        asian: jp.GeometricAsian(strike=105.0, is_call=False, **terms),
    }
    point = np.array([100.0, 0.2, 0.03, 0.0])
    for formula, product in products.items():
        found = jp.greeks(BLACK, product)
        slopes = [(formula(*point + step) - formula(*point - step)) / 2e-5 for step in 1e-5 * np.eye(4)]
        gamma = np.diff([formula(spot, *point[1:]) for spot in (99.99, 100, 100.01)], 2)[0] / 1e-4
        assert_close(found.price, formula(*point), rtol=1e-10)
        assert_close([found.delta, found.vega, found.rho_domestic, found.theta], slopes, rtol=1e-6, atol=1e-9)
        assert_close(found.gamma, gamma, rtol=1e-5, atol=1e-9)


@slow
def test_the_exact_prices_hold_with_jumps_pieces_and_proportional_dividends():
    sigma = jp.Piecewise(until=[0.6], values=[0.3, 0.6])
    model = dataclasses.replace(
        HESTON,
        volatility=dataclasses.replace(HESTON.volatility, sigma=sigma),
        jumps=jp.Jumps(intensity=0.5, mean=-0.1, stdev=0.1),
        dividends=jp.Dividends(times=[0.5], proportional=[0.04]),
    )
    paths = jp.simulate(model, [0.25, 0.5, 0.75, 1.0], jp.MonteCarlo(paths=400_000))
    logs, discount = np.log(paths.index), np.exp(-0.03)
    payoffs = {
        jp.VarianceSwap(strike=0.2, expiry=1.0, period=0.25): (np.diff(logs, prepend=np.log(100)) ** 2).sum(1) - 0.04,
        jp.GeometricAsian(strike=98.0, expiry=1.0, period=0.25): (np.exp(logs.mean(1)) - 98).clip(0),
    }
    for product, payoff in payoffs.items():
        found = jp.evaluate(model, product)
        assert found.error < 1e-6
        assert_within_errors(*paths.estimate(discount * payoff), found.price, cap=0.01 * found.price)


def strips(index, bonds):
    """Each product with its cash flows on quarterly fixings, written out for each path."""
    terms = {"expiry": 1.0, "period": 0.25}
    returns = index / np.hstack([np.full((len(index), 1), 100.0), index[:, :-1]])
    at_expiry = np.arange(4) == 3

    def before(has_ended):
        return np.hstack([np.ones((len(index), 1)), ~np.logical_or.accumulate(has_ended, 1)[:, :-1]])

    gains, losses = (102 - index).clip(0), 2 * (index - 102).clip(0)
    repaid = np.where(at_expiry, np.where(index >= 85, 1, index / 100), index >= 105)
    funding = 1 / bonds - 1 + 0.002 * 0.25
    return {
        jp.Asian(strike=101.0, is_call=False, **terms): at_expiry * (101 - index.mean(1, keepdims=True)).clip(0),
        jp.VolatilitySwap(strike=0.1, **terms): at_expiry * ((np.log(returns) ** 2).sum(1, keepdims=True) ** 0.5 - 0.1),
        jp.Cliquet(strike=0.0, floor=-0.02, cap=0.05, **terms): at_expiry
        * (returns - 1).clip(-0.02, 0.05).sum(1, keepdims=True).clip(0),
        jp.TargetRedemptionForward(
            strike=102.0, target=12.0, gearing=2.0, last_gain="full", buys=False, **terms
        ): before(gains.cumsum(1) >= 12) * (gains - losses),
        jp.Accumulator(strike=102.0, upper=115.0, gearing=2.0, **terms): before(index >= 115)
        * (index < 115)
        * (losses / 2 - 2 * gains),
        jp.Autocallable(strike=100.0, upper=105.0, coupon=0.08, coupon_level=90.0, lower=85.0, **terms): before(
            index >= 105
        )
        * (0.02 * (index >= 90) + repaid),
        jp.PowerReverseDual(
            strike=95.0, gearing=0.5, floor=0.01, funding_spread=0.002, exchange_rate=90.0, **terms
        ): 0.25 * np.maximum(0.5 * (index / 95 - 1), 0.01) - funding + at_expiry * (index / 90 - 1),
    }


@slow
def test_each_strip_pays_what_its_terms_say():
    paths = jp.simulate(BLACK, [0.25, 0.5, 0.75, 1.0], jp.MonteCarlo(paths=1_000_000, steps=4))
    for product, flows in strips(np.asarray(paths.index), np.exp(-0.03 / 4)).items():
        mean, error = paths.estimate((np.asarray(paths.discount) * flows).sum(1))
        found = jp.evaluate(BLACK, product)
        assert_within_errors(found.price, np.hypot(error, found.error), mean, cap=0.01 * abs(mean))


@slow
def test_a_tarfs_greeks_are_its_bumps_under_a_rate_factor_and_a_leverage():
    leverage = jp.Leverage(until=[], levels=[[80.0, 125.0]], values=[[1.2, 0.9]])
    model = dataclasses.replace(HYBRID, volatility=BLACK.volatility, leverage=leverage)
    tarf = jp.TargetRedemptionForward(strike=98.0, expiry=1.0, period=0.25, target=15.0, gearing=2.0, last_gain="none")
    found, errors = jp.greeks_with_errors(model, tarf, FEW_PATHS)
    for name, step in ("spot", 1.0), ("volatility.sigma", 0.01), ("domestic.rate", 0.01):
        moved = (jp.with_parameters(model, {name: jp.parameters(model)[name] + sign * step}) for sign in (1, -1))
        up, down = (jp.evaluate(each, tarf, dataclasses.replace(FEW_PATHS, paths=2**19)) for each in moved)
        error = np.hypot(errors.parameters[name], up.error / step)
        slope = (up.price - down.price) / (2 * step)
        assert_within_errors(found.parameters[name], error, slope, cap=0.02 * abs(slope))


@pytest.mark.parametrize(
    ("kind", "terms", "cause"),
    [
        (jp.TargetRedemptionForward, {"target": 1.0, "last_gain": "half"}, "unknown last_gain 'half'"),
        (jp.Accumulator, {"upper": 90.0}, "upper is 90.0, but must not be below the strike"),
        (jp.Cliquet, {"floor": 0.1, "cap": 0.05}, "floor is 0.1"),
        (jp.VarianceSwap, {}, "strike is 100"),
    ],
)
def test_impossible_terms_are_named(kind, terms, cause):
    with pytest.raises(jp.InputError, match=cause):
        kind(strike=100.0, expiry=1.0, period=0.25, **terms)


class TestDividends:
    TODAY = datetime.date(2025, 1, 2)
    DAYS = np.array([91, 273, 455])
    CASH = np.array([2.0, 3.0, 3.0])

    def model(self, kind, base=BLACK, **more):
        dividends = jp.Dividends(kind=kind, times=self.DAYS / 365, cash=self.CASH, **more)
        return dataclasses.replace(base, foreign=jp.Rates(rate=0.01), dividends=dividends, valuation_date=self.TODAY)

    def quantlibs(self, kind, side, strike, is_american):
        today = ql.Date(2, 1, 2025)
        with ql.SavedSettings():
            ql.Settings.instance().evaluationDate = today
            count = ql.Actual365Fixed()
            curves = [ql.YieldTermStructureHandle(ql.FlatForward(today, rate, count)) for rate in (0.01, 0.03)]
            vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, count))
            process = ql.BlackScholesMertonProcess(ql.makeQuoteHandle(100.0), *curves, vol)
            schedule = ql.DividendVector([today + int(days) for days in self.DAYS], self.CASH.tolist())
            exercise = ql.AmericanExercise(today, today + 500) if is_american else ql.EuropeanExercise(today + 500)
            option = ql.VanillaOption(ql.PlainVanillaPayoff(side, strike), exercise)
            how = getattr(ql.FdBlackScholesVanillaEngine, kind.title())
            option.setPricingEngine(
                ql.FdBlackScholesVanillaEngine(
                    process, schedule, 2000, 1000, 0, ql.FdmSchemeDesc.Douglas(), False, -1.0, how
                )
            )
            return option.NPV()

    @slow
    @pytest.mark.parametrize("kind", ["escrowed", "spot"])
    @pytest.mark.parametrize("product", [jp.European, jp.American])
    def test_calls_and_puts_are_quantlibs(self, kind, product):
        options = product(strike=[[90.0], [105.0]], expiry=500 / 365, is_call=[True, False])
        expected = [
            [self.quantlibs(kind, side, strike, product is jp.American) for side in (ql.Option.Call, ql.Option.Put)]
            for strike in (90.0, 105.0)
        ]
        assert_close(jp.price(self.model(kind), options), expected, atol=2e-3)

    @slow
    @pytest.mark.parametrize("kind", ["escrowed", "spot"])
    def test_the_grid_and_the_simulation_agree(self, kind):
        model = self.model(kind, proportional=[0.0, 0.02, 0.0])
        for product in jp.Barrier(strike=95.0, expiry=1.0, lower=88.0), jp.American(strike=90.0, expiry=1.0):
            on_grid = jp.evaluate(model, product, "grid")
            assert_price(jp.evaluate(model, product, FEW_PATHS), on_grid.price, cap=0.04, allowance=on_grid.error)

    @slow
    def test_with_random_rates_the_escrow_is_on_todays_curves(self):
        model = self.model("escrowed", dataclasses.replace(HYBRID, volatility=BLACK.volatility))
        paths = jp.simulate(model, [1.0], jp.MonteCarlo(paths=400_000))
        strikes = np.array([0.0, 2.0, 95.0])
        payoffs = np.asarray(paths.discount) * (np.asarray(paths.index) - strikes).clip(0)
        assert_within_errors(
            *paths.estimate(payoffs), jp.price(model, jp.European(strike=strikes, expiry=1.0)), cap=0.02
        )

    @pytest.mark.parametrize(
        "product",
        [
            jp.European(strike=[1.0, 100.0], expiry=1.0),
            jp.Digital(strike=100.0, expiry=1.0),
            pytest.param(jp.American(strike=100.0, expiry=1.0, is_call=False), marks=slow),
        ],
        ids=lambda product: type(product).__name__,
    )
    def test_each_has_a_greek_and_comes_nearer_with_time(self, product):
        model = self.model("escrowed", proportional=[0.01, 0.01, 0.01])
        found = jp.greeks(model, product)
        step, share = (2e-3, 0.01) if isinstance(product, jp.American) else (1e-5, 1e-6)
        for name, value in jp.parameters(model).items():
            up, down = (jp.price(jp.with_parameters(model, {name: value + h}), product) for h in (step, -step))
            assert_close(found.parameters[name], (up - down) / (2 * step), rtol=share, atol=share, err_msg=name)
        later, sooner = (
            jp.price(
                dataclasses.replace(model, dividends=model.dividends.after(h)),
                dataclasses.replace(product, expiry=1 - h),
            )
            for h in (step, -step)
        )
        assert_close(found.theta, (later - sooner) / (2 * step), rtol=share, atol=share)

    def test_implied_volatilities_are_those_of_the_whole_index(self):
        model, puts = self.model("escrowed"), jp.European(strike=[80.0, 110.0], expiry=0.5, is_call=False)
        terms = {"forward": model.forward(0.5), "discount": model.discount(0.5), "expiry": 0.5, "is_call": False}
        assert_close(
            jp.black_price(vol=jp.implied_vol(model, puts), strike=puts.strike, **terms),
            jp.price(model, puts),
            rtol=1e-10,
        )
        assert_close(jax.jit(jp.price)(model, puts), jp.price(model, puts), rtol=1e-10)

    def test_they_are_read_by_date_and_saved(self, tmp_path):
        head = 'spot = 100.0\nvaluation_date = 2025-01-02\nvolatility = { kind = "constant", sigma = 0.2 }\n'
        head += "domestic = { rate = 0.03 }\n"
        text = head + "[dividends]\ndates = [2024-10-03, 2025-04-03]\ncash = [9.0, 2.0]\n"
        with pytest.warns(UserWarning, match="1 of the dividends went ex"):
            model = jp.load_model(write(tmp_path / "given.toml", text))
        assert model.dividends == jp.Dividends(times=[91 / 365], cash=[2.0])
        assert jp.load_model(write(tmp_path / "saved.toml", model)) == model
        with pytest.raises(jp.InputError, match=r"line 7.*dividends.cash is worth 198.5.* less than the spot"):
            jp.load_model(write(tmp_path / "given.toml", head + "[dividends]\ntimes = [0.25]\ncash = [200.0]\n"))


@slow
@pytest.mark.parametrize("carry", ["a yield that the model lacks", "dividends"])
def test_a_flat_chain_of_americans_reads_as_flat(carry, tmp_path):
    start = dataclasses.replace(BLACK, volatility=jp.Constant(sigma=0.25), domestic=jp.Rates(rate=0.05))
    true = dataclasses.replace(start, foreign=jp.Rates(rate=0.02))
    if carry == "dividends":
        start = true = dataclasses.replace(start, dividends=jp.Dividends(times=[0.4], cash=[2.5]))
    expiry, strike, is_call = (
        each.ravel() for each in np.meshgrid([0.1, 0.5, 2.0], np.arange(85.0, 120, 5), [True, False])
    )
    options = jp.American(strike=strike, expiry=expiry, is_call=is_call)
    chain = {"expiry": expiry, "strike": strike, "type": np.where(is_call, "call", "put")}
    pl.DataFrame(chain | {"price": np.asarray(jp.price(true, options, tolerance=2e-6))}).write_csv(tmp_path / "c.csv")
    quotes = calibration.load_quotes(tmp_path / "c.csv", start, exercise="american")
    assert len(quotes) == 21
    assert_close(quotes.vol, jp.implied_vol(true, jp.European(strike=quotes.strike, expiry=quotes.expiry)), atol=1e-4)
    assert_close(quotes.forward, true.forward(quotes.expiry), rtol=5e-5)
    vols = np.asarray(jp.implied_vol(true, options))
    assert_close(vols[is_call == (strike > 100)], 0.25, atol=1e-4)


@pytest.mark.slow
def test_the_far_wings_of_an_american_chain_keep_their_volatility(tmp_path):
    """Without a yield a call is never exercised early, and these puts as good as never."""
    model = dataclasses.replace(BLACK, volatility=jp.Constant(sigma=0.25))
    strike = np.array([75.0, 78.0, 100.5, 125.0, 130.0])
    price = jp.black_price(
        forward=model.forward(0.05),
        strike=strike,
        expiry=0.05,
        vol=0.25,
        discount=model.discount(0.05),
        is_call=strike > 100,
    )
    chain = {"expiry": 0.05, "strike": strike, "type": np.where(strike > 100, "call", "put"), "price": np.array(price)}
    pl.DataFrame(chain).write_csv(tmp_path / "c.csv")
    assert_close(
        calibration.load_quotes(tmp_path / "c.csv", model, exercise="american", forwards="model").vol, 0.25, atol=1e-4
    )
