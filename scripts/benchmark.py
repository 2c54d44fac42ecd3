"""jaxpricer beside its peers: warm medians in one run, each side's error, and the first call's time apart.

Errors are the largest absolute ones against a reference. The surfaces and their parameters are synthetic.
"""

import argparse
import dataclasses
import functools

import benchmark_daily
import benchmark_desk
import benchmark_exposure
import benchmark_grid
import benchmark_leverage
import benchmark_paths
import benchmark_rates
import jax
import jax.numpy as jnp
import numpy as np
import peers
import QuantLib as ql
import waiting
from timing import HEADER, Side, row

import calibration
import jaxpricer as jp
from jaxpricer.cli import example_files
from jaxpricer.numerics.fourier_sum import fourier_sum
from jaxpricer.runtime import kernel

VOLATILITY = jp.Heston(v0=0.04, kappa=1.5, theta=0.05, sigma=0.3, rho=-0.6)
FACTOR = jp.Factor(mean_reversion=0.05, sigma=0.01)
HESTON = jp.Hybrid(spot=100.0, volatility=VOLATILITY, domestic=jp.Rates(rate=0.02))
HYBRID = dataclasses.replace(HESTON, domestic=jp.Rates(rate=0.02, factors=[FACTOR]), correlation={"index.d1": 0.5})
FINE = jp.Cosine(grid=36, steps=28, frequencies=48)


def surface(expiries: int, strikes: int) -> jp.European:
    times = peers.whole_days(np.linspace(0.25, 10, expiries))[:, None]
    return jp.European(
        strike=100 * np.exp(0.02 * times + np.linspace(-0.4, 0.4, strikes) * np.sqrt(times)), expiry=times
    )


def fastest(
    engines: dict[str, ql.PricingEngine], options: jp.European, reference: np.ndarray, limit: float
) -> tuple[str, Side]:
    """The first of these, which run from quick to slow, that is accurate enough."""
    for name, engine in engines.items():
        if abs((prices := peers.pricer(engine, options))() - reference).max() <= limit:
            return name, Side(prices)
    raise RuntimeError(f"none of {list(engines)} is within {limit}")


def default(_: argparse.Namespace) -> None:
    files = example_files("piterbarg")
    piterbarg = jp.load_model(files["model.toml"])
    quotes = calibration.load_quotes(files["quotes.csv"], piterbarg)
    table = jp.European(strike=quotes.strike, expiry=quotes.expiry)
    cases = {
        "Default, Piterbarg's 10 x 7": (piterbarg, table, "auto"),
        "Default, strong correlation, 10 x 7": (HYBRID, surface(10, 7), "auto"),
        "Default, strong correlation, 40 x 250": (HYBRID, surface(40, 250), "auto"),
        "Expansion, 10 x 7": (HYBRID, surface(10, 7), "expansion"),
        "Expansion, 40 x 250": (HYBRID, surface(40, 250), "expansion"),
    }
    for name, (model, options, method) in cases.items():
        ours = Side(functools.partial(jp.price, model, options, method))
        approximate = Side(functools.partial(jp.price, model, options, "h1hw"))
        reference = np.asarray(jp.price(model, options, FINE))
        row(name, ours, "our H1-HW", approximate, reference)
        if method == "auto" and model is HYBRID:
            engine = ql.AnalyticH1HWEngine(peers.heston(model), peers.hull_white(model), 0.5, 48)
            row(name, ours, "AnalyticH1HWEngine, 48 nodes", Side(peers.pricer(engine, options)), reference)


def h1hw(_: argparse.Namespace) -> None:
    models = peers.heston(HYBRID), peers.hull_white(HYBRID)
    engines = {
        f"AnalyticH1HWEngine, {n} nodes": ql.AnalyticH1HWEngine(*models, 0.5, n) for n in (16, 24, 32, 48, 64, 96)
    }
    for shape in (10, 7), (40, 250):
        options, name = surface(*shape), "H1-HW, {} x {}".format(*shape)
        ours = Side(lambda options=options: jp.price(HYBRID, options, "h1hw"))
        reference = np.asarray(jp.price(HYBRID, options, "h1hw", tolerance=1e-11))
        usual = Side(peers.pricer(ql.AnalyticH1HWEngine(*models, 0.5), options))
        row(name, ours, "AnalyticH1HWEngine, default", usual, reference)
        row(name, ours, *fastest(engines, options, usual.value, 1e-6), reference)
        jitted = jax.jit(lambda model, options=options: jp.price(model, options, "h1hw"))
        row(name, ours, "the same call under jit", Side(lambda jitted=jitted: jitted(HYBRID)), reference)


def heston(_: argparse.Namespace) -> None:
    import pyfeng

    options, model, name = surface(40, 250), peers.heston(HESTON), "Heston, 40 x 250"
    reference, ours = peers.pricer(peers.precise_engine(HESTON), options)(), Side(lambda: jp.price(HESTON, options))
    row(
        name,
        ours,
        "AnalyticHestonEngine, default",
        Side(peers.pricer(ql.AnalyticHestonEngine(model), options)),
        reference,
    )
    families = [
        {f"AnalyticHestonEngine, {n} nodes": ql.AnalyticHestonEngine(model, n) for n in (16, 24, 32, 48, 64, 96, 144)},
        {f"COSHestonEngine, {n} terms": ql.COSHestonEngine(model, 12, n) for n in (64, 96, 128, 200, 400)},
        {"ExponentialFittingHestonEngine": ql.ExponentialFittingHestonEngine(model)},
    ]
    for engines in families:
        row(name, ours, *fastest(engines, options, reference, 1e-6), reference)

    def with_pyfeng(kind: type, **settings: int) -> np.ndarray:
        pricer = kind(0.04, vov=0.3, rho=-0.6, mr=1.5, theta=0.05, intr=0.02)
        vars(pricer).update(settings)
        return np.array([pricer.price(k, 100.0, t) for k, t in zip(options.strike, options.expiry[:, 0], strict=True)])

    for kind in pyfeng.HestonFft, pyfeng.HestonCos:
        row(name, ours, f"PyFENG {kind.__name__}, default", Side(lambda kind=kind: with_pyfeng(kind)), reference)
    # No number of terms brings it to our accuracy, so this is only its fast end.
    row(name, ours, "PyFENG HestonCos, 64 terms", Side(lambda: with_pyfeng(kind, n_cos=64)), reference)


def exact(_: argparse.Namespace) -> None:
    options = jp.European(strike=[70.0, 90.0, 120.0, 160.0, 220.0], expiry=10.0)
    reference = np.asarray(jp.price(HYBRID, options, FINE, tolerance=1e-8))
    ours, name = Side(lambda: jp.price(HYBRID, options)), "Exact Heston-Hull-White, 5 strikes"
    rates = peers.hull_white(HYBRID, ql.HullWhiteProcess)
    engine = ql.FdHestonHullWhiteVanillaEngine(peers.heston(HYBRID), rates, 0.5)
    row(name, ours, "FdHestonHullWhiteVanillaEngine, default", Side(peers.pricer(engine, options)), reference)
    one = Side(peers.pricer(engine, jp.European(strike=120.0, expiry=10.0)))
    row(name, ours, "the same, for one strike alone", one)


def greeks(_: argparse.Namespace) -> None:
    options = surface(40, 250)

    def value(model: jp.Model) -> jax.Array:
        return jp.price(model, options, "h1hw").sum()

    gradient, price = jax.jit(jax.grad(value)), jax.jit(value)
    row("A book's gradient, 40 x 250", Side(lambda: gradient(HYBRID)), "our price", Side(lambda: price(HYBRID)))

    # Central differences need a model up and down for each number, two more for theta and four for vanna.
    numbers = jp.parameters(HYBRID)
    models = [jp.with_parameters(HYBRID, {name: v + h}) for name, v in numbers.items() for h in (1e-4, -1e-4)]
    models += [HYBRID] * 7
    bumped = Side(lambda: [jp.price(model, options, "h1hw") for model in models])
    row(
        "Every Greek of 10,000 options",
        Side(lambda: jp.greeks(HYBRID, options, "h1hw")),
        f"our price, {len(models)} times",
        bumped,
    )


def calibrate(arguments: argparse.Namespace) -> None:
    if arguments.quotes:
        start = jp.load_model(arguments.quotes[0])
        quotes = calibration.load_quotes(arguments.quotes[1], start)
    else:
        options, start = surface(8, 13), jp.with_parameters(HESTON, {"volatility.v0": 0.1, "volatility.sigma": 0.6})
        noisy = jp.implied_vol(HESTON, options) + np.random.default_rng(0).normal(0, 0.002, options.shape)
        quotes = calibration.Quotes(expiry=options.expiry, strike=options.strike, vol=noisy)
    ours, peer = Side(lambda: calibration.calibrate(start, quotes).rmse), Side(peers.heston_fit(start, quotes))
    work = f"Heston fit, {len(quotes)} quotes, {1e4 * ours.value:.1f} bp"
    row(work, ours, f"Levenberg-Marquardt, 64 nodes, {1e4 * peer.value:.1f} bp", peer)

    files = example_files("piterbarg")
    piterbarg = jp.load_model(files["model.toml"])
    table = calibration.load_quotes(files["quotes.csv"], piterbarg)
    pieces = Side(lambda: calibration.calibrate(piterbarg, table, fit="term-structure").rmse)
    constant = Side(lambda: calibration.calibrate(piterbarg, table).rmse)
    row(f"Term-structure fit, {1e4 * pieces.value:.1f} bp", pieces, "our constant fit", constant)


def swaptions(arguments: argparse.Namespace) -> None:
    benchmark_rates.main(arguments.swaptions)


def implied(_: argparse.Namespace) -> None:
    rng = np.random.default_rng(0)
    vol = rng.uniform(0.05, 0.8, 10**6)
    strike = np.exp(vol * rng.uniform(0, 4, 10**6))
    price = np.asarray(jp.black_price(vol=vol, forward=1.0, strike=strike, expiry=1.0))
    ours = Side(lambda: jp.black_implied_vol(price, forward=1.0, strike=strike, expiry=1.0).vol)
    pairs, call, guess = list(zip(strike.tolist(), price.tolist(), strict=True)), ql.Option.Call, ql.nullDouble()
    inversions = {
        "blackFormulaImpliedStdDev, default": lambda: [ql.blackFormulaImpliedStdDev(call, k, 1.0, p) for k, p in pairs],
        "the same, to 1e-14": lambda: [
            ql.blackFormulaImpliedStdDev(call, k, 1.0, p, 1.0, 0.0, guess, 1e-14) for k, p in pairs
        ],
        "blackFormulaImpliedStdDevLiRS, default": lambda: [
            ql.blackFormulaImpliedStdDevLiRS(call, k, 1.0, p) for k, p in pairs
        ],
    }
    for name, invert in inversions.items():
        row("A million implied volatilities", ours, name, Side(invert), vol)


def simulation(_: argparse.Namespace) -> None:
    option, paths, steps = jp.European(strike=100.0, expiry=2.0), 2**16, 32
    ours = Side(lambda: jp.price(HESTON, option, jp.MonteCarlo(paths=paths, steps=steps)))
    settings = {"timeStepsPerYear": steps, "antitheticVariate": True, "requiredSamples": paths // 2, "seed": 1}
    theirs = Side(peers.pricer(ql.MCEuropeanHestonEngine(peers.process(HESTON), "pr", **settings), option))
    reference = peers.pricer(peers.precise_engine(HESTON), option)()
    row("Monte Carlo, 4.2 million path-steps", ours, "MCEuropeanHestonEngine", theirs, reference)


def contracts(_: argparse.Namespace) -> None:
    benchmark_paths.main()


def desk(_: argparse.Namespace) -> None:
    benchmark_desk.main()


def daily(_: argparse.Namespace) -> None:
    benchmark_daily.main()


def grid(_: argparse.Namespace) -> None:
    benchmark_grid.main()


def leverage(_: argparse.Namespace) -> None:
    benchmark_leverage.main()


def others(_: argparse.Namespace) -> None:
    options = surface(40, 250)
    base = Side(lambda: jp.price(HYBRID, options, "h1hw"))
    ornstein = dataclasses.replace(
        HYBRID, volatility=jp.SchobelZhu(vol0=0.2, kappa=1.0, theta=0.2, sigma=0.15, rho=-0.6)
    )
    inflation = jp.load_model(example_files("inflation")["model.toml"])
    factors = [jp.Factor(mean_reversion=0.05 * n, sigma=0.003) for n in range(10)]
    many = dataclasses.replace(HYBRID, domestic=jp.Rates(rate=0.02, factors=factors))
    cases = {
        "Schöbel-Zhu, 40 x 250": (ornstein, options),
        "Schöbel-Zhu caps, 30 years x 12": (
            inflation,
            jp.YearOnYearCap(strike=np.linspace(0, 0.055, 12), expiry=np.arange(1, 31)[:, None]),
        ),
        "H1-HW, 40 x 2,500": (HYBRID, surface(40, 2500)),
        "H1-HW, 400 x 250": (HYBRID, surface(400, 250)),
        "H1-HW, 40 x 250, ten factors": (many, options),
    }
    for name, case in cases.items():
        row(name, Side(lambda case=case: jp.price(*case, "h1hw")), "our H1-HW, 40 x 250", base)

    # A term at an angle takes eight floating-point operations. A large matrix product shows what the cores can reach.
    coefficients, angles, matrix = np.ones((2048, 64), complex), np.ones((2048, 256)), jnp.ones((512, 512))
    series, product = kernel()(lambda *terms: fourier_sum(*terms, 0.5, False)), jax.jit(jnp.matmul)
    terms = jax.device_put((coefficients, angles))
    ours = Side(lambda: series(*terms))
    row("The COS sum, 268 Mflop", ours, "a matrix product of as many", Side(lambda: product(matrix, matrix)))


def exposure(_: argparse.Namespace) -> None:
    benchmark_exposure.main()


def commands(_: argparse.Namespace) -> None:
    waiting.main()


def main() -> None:
    fourier = exact, default, h1hw, heston, greeks, calibrate, swaptions, implied
    rest = simulation, grid, contracts, desk, daily, exposure, leverage, others, commands
    parts = {part.__name__: part for part in (*fourier, *rest)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--quotes", nargs=2, metavar=("MODEL", "QUOTES"), help="a Heston start and a surface to fit")
    parser.add_argument("--swaptions", nargs=2, metavar=("MODEL", "QUOTES"), help="a curve and swaptions to fit")
    arguments = parser.parse_args()
    print(f"JAX {jax.__version__} on {jax.default_backend()}, QuantLib {ql.__version__}\n")
    print(HEADER)
    for name in arguments.only:
        parts[name](arguments)


if __name__ == "__main__":
    main()
