"""QuantLib, set up from a jaxpricer model with flat or pillar curves. Tests and benchmarks share it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import QuantLib as ql

import calibration
import jaxpricer as jp

TODAY = ql.Date(1, 1, 2024)
ql.Settings.instance().evaluationDate = TODAY
DAYS = ql.Actual365Fixed()
YEAR = ql.Period(365, ql.Days)


def whole_days(years: Any) -> np.ndarray:
    """The nearest times that QuantLib's dates can hold."""
    return np.maximum(np.round(np.asarray(years) * 365), 1) / 365


def curve(rates: Any) -> Any:
    if rates.times is None:
        return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, float(rates.rate), DAYS))
    dates = [TODAY, *(TODAY + round(365 * time) for time in rates.times)]
    pillars = ql.DiscountCurve(dates, [1.0, *np.exp(rates.log_discount(rates.times))], DAYS)
    pillars.enableExtrapolation()
    return ql.YieldTermStructureHandle(pillars)


def process(model: Any) -> Any:
    numbers = [float(getattr(model.volatility, name)) for name in ("v0", "kappa", "theta", "sigma", "rho")]
    spot = ql.QuoteHandle(ql.SimpleQuote(float(model.spot)))
    return ql.HestonProcess(curve(model.domestic), curve(model.foreign), spot, *numbers)


def heston(model: Any) -> Any:
    return ql.HestonModel(process(model))


def hull_white(model: Any, kind: Any = ql.HullWhite) -> Any:
    factor = model.domestic.factors[0]
    return kind(curve(model.domestic), float(factor.mean_reversion), float(factor.sigma))


def yearly_index(projection: Any) -> Any:
    """Its years have 365 days, as ours do."""
    terms = ql.USDCurrency(), ql.NullCalendar(), ql.Unadjusted, False, DAYS, projection
    return ql.IborIndex("yearly", YEAR, 0, *terms)


def swaption(projection: Any, strike: float, expiry: int, tenor: int, engine: Any) -> Any:
    dates = ql.Schedule([TODAY + 365 * year for year in range(expiry, expiry + tenor + 1)])
    swap = ql.VanillaSwap(ql.Swap.Payer, 1.0, dates, strike, DAYS, dates, yearly_index(projection), 0.0, DAYS)
    option = ql.Swaption(swap, ql.EuropeanExercise(dates[0]))
    option.setPricingEngine(engine)
    return option


def bermudan_swaption(rates: Any, strike: float, first: int, end: int, engine: Any) -> Any:
    swap = swaption(curve(rates), strike, first, end - first, engine).underlying()
    exercise = ql.BermudanExercise([TODAY + 365 * year for year in range(first, end)])
    option = ql.Swaption(swap, exercise)
    option.setPricingEngine(engine)
    return option


def black_scholes(model: Any) -> Any:
    vol = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(TODAY, ql.NullCalendar(), float(model.volatility.sigma), DAYS)
    )
    spot = ql.QuoteHandle(ql.SimpleQuote(float(model.spot)))
    return ql.BlackScholesMertonProcess(spot, curve(model.foreign), curve(model.domestic), vol)


def american_put(strike: float, expiry: float, engine: Any) -> Any:
    exercise = ql.AmericanExercise(TODAY, TODAY + round(365 * expiry))
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, strike), exercise)
    option.setPricingEngine(engine)
    return option


def precise_engine(model: Any, tolerance: float = 1e-13) -> Any:
    """Andersen and Lake's angled contour with exp-sinh integration."""
    integration = ql.FourierIntegration.expSinh(tolerance)
    return ql.AnalyticHestonEngine(heston(model), ql.AnalyticHestonEngine.AngledContour, integration)


def pricer(engine: Any, options: jp.European) -> Callable[[], np.ndarray]:
    """A function that prices the options afresh. Building them is left out of it."""
    built = []
    for strike, expiry, is_call in np.broadcast(options.strike, options.expiry, options.is_call):
        payoff = ql.PlainVanillaPayoff(ql.Option.Call if is_call else ql.Option.Put, float(strike))
        built.append(ql.VanillaOption(payoff, ql.EuropeanExercise(TODAY + round(365 * float(expiry)))))
        built[-1].setPricingEngine(engine)

    def prices() -> np.ndarray:
        for option in built:
            option.recalculate()
        return np.reshape([option.NPV() for option in built], options.shape)

    return prices


def leverage_function(leverage: Any) -> Any:
    """QuantLib's is linear in the time and the level, so it is given each slice twice, on close levels."""
    levels = np.geomspace(min(map(min, leverage.levels)), max(map(max, leverage.levels)) * (1 + 1e-9), 1500)
    knots = np.array(leverage.until)
    times = np.sort([1e-9, *knots, *(knots + 1e-9), 100.0])
    values = np.asarray(leverage.at(times[None], levels[:, None]))
    surface = ql.FixedLocalVolSurface(TODAY, times.tolist(), levels.tolist(), ql.Matrix(values.tolist()), DAYS)
    surface.enableExtrapolation()
    return surface


def levered_vols(model: Any, function: Any, strikes: Any, days: Any, fineness: int = 1) -> np.ndarray:
    """Black volatilities under Heston's model with QuantLib's leverage function, by finite differences.

    Time steps of two days end on any knots at even days.
    """
    prices = []
    for strike, day in zip(strikes, days, strict=True):
        is_call = strike >= float(model.forward(day / 365))
        payoff = ql.PlainVanillaPayoff(ql.Option.Call if is_call else ql.Option.Put, float(strike))
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(TODAY + int(day)))
        grid = int(day) // 2 * fineness, 300 * fineness, 50 * fineness
        option.setPricingEngine(
            ql.FdHestonVanillaEngine(heston(model), *grid, 0, ql.FdmSchemeDesc.ModifiedCraigSneyd(), function)
        )
        prices.append(option.NPV())
    expiry = np.asarray(days) / 365
    forward = np.asarray(model.forward(expiry))
    terms = {"forward": forward, "strike": strikes, "expiry": expiry, "discount": model.discount(expiry)}
    return np.asarray(jp.black_implied_vol(price=np.array(prices), is_call=strikes >= forward, **terms).vol)


def heston_fit(start: jp.Hybrid, quotes: calibration.Quotes) -> Callable[[], float]:
    """It returns the rms error in volatility."""
    model = heston(start)
    first, helpers, engine = model.params(), [], ql.AnalyticHestonEngine(model, 64)
    for expiry, strike, vol in zip(quotes.expiry, quotes.strike, quotes.vol, strict=True):
        terms = ql.Period(round(365 * expiry), ql.Days), ql.NullCalendar(), float(start.spot), strike
        market = ql.QuoteHandle(ql.SimpleQuote(vol)), curve(start.domestic), curve(start.foreign)
        helpers.append(ql.HestonModelHelper(*terms, *market, ql.BlackCalibrationHelper.ImpliedVolError))
        helpers[-1].setPricingEngine(engine)

    def fit() -> float:
        model.setParams(first)
        model.calibrate(helpers, ql.LevenbergMarquardt(1e-8, 1e-8, 1e-8), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8))
        return math.sqrt(np.mean([helper.calibrationError() ** 2 for helper in helpers]))

    return fit
