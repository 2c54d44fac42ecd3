"""Plain Euler steps through a saved Heston-Hull-White model with a leverage. It shares no code with jaxpricer.

The model has flat curves, constant parameters, and one factor on each side.
"""

import itertools
import os
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

_CHUNK = 2**14
_MOTIONS = ("index", "vol", "d1", "f1")


def _cholesky(document: dict) -> np.ndarray:
    matrix = np.eye(len(_MOTIONS))
    matrix[0, 1] = matrix[1, 0] = document["volatility"]["rho"]
    for first, row in document.get("correlation", {}).items():
        for second, value in row.items():
            one, other = _MOTIONS.index(first), _MOTIONS.index(second)
            matrix[one, other] = matrix[other, one] = value
    return np.linalg.cholesky(matrix)


def _mean_rate(side: dict, time: float) -> float:
    """Hull and White's shift, with which the curve is matched."""
    (factor,) = side["factors"]
    reversion = factor["mean_reversion"]
    loading = -np.expm1(-reversion * time) / reversion if reversion else time
    return side["rate"] + (factor["sigma"] * loading) ** 2 / 2


def _chunk(document: dict, times: np.ndarray, expiry: np.ndarray, strike: np.ndarray, seed: int) -> np.ndarray:
    """The out-of-the-money options' prices on one chunk of antithetic paths."""
    heston, leverage, domestic, foreign = (document[name] for name in ("volatility", "leverage", "domestic", "foreign"))
    ((home,), (abroad,)) = domestic["factors"], foreign["factors"]
    cholesky = _cholesky(document)
    quanto = (cholesky @ cholesky.T)[0, 3] * abroad["sigma"]
    random = np.random.default_rng(seed)
    log_index = np.full(_CHUNK, np.log(document["spot"]))
    variance = np.full(_CHUNK, heston["v0"])
    home_rate, rate_abroad, log_discount = np.zeros((3, _CHUNK))
    prices = np.zeros(len(expiry))
    for start, end in itertools.pairwise(times):
        dt = end - start
        middle = (start + end) / 2
        half = cholesky @ random.standard_normal((len(_MOTIONS), _CHUNK // 2)) * np.sqrt(dt)
        shocks = np.concatenate([half, -half], 1)
        piece = np.searchsorted(leverage["until"], middle)
        root = np.sqrt(np.maximum(variance, 0))
        vol = root * np.exp(np.interp(log_index, np.log(leverage["levels"][piece]), np.log(leverage["values"][piece])))
        home_move = -home["mean_reversion"] * home_rate * dt + home["sigma"] * shocks[2]
        move_abroad = -(abroad["mean_reversion"] * rate_abroad + quanto * vol) * dt + abroad["sigma"] * shocks[3]
        interest = (_mean_rate(domestic, middle) + home_rate + home_move / 2) * dt
        interest_abroad = (_mean_rate(foreign, middle) + rate_abroad + move_abroad / 2) * dt
        log_index += interest - interest_abroad - vol**2 * dt / 2 + vol * shocks[0]
        log_discount -= interest
        variance += heston["kappa"] * (heston["theta"] - root**2) * dt + heston["sigma"] * root * shocks[1]
        home_rate += home_move
        rate_abroad += move_abroad
        for row in np.flatnonzero(expiry == end):
            forward = document["spot"] * np.exp((domestic["rate"] - foreign["rate"]) * end)
            sign = 1 if strike[row] >= forward else -1
            prices[row] = np.mean(np.exp(log_discount) * np.maximum(sign * (np.exp(log_index) - strike[row]), 0))
    return prices


def out_of_the_money(
    model_file: Path, expiry: np.ndarray, strike: np.ndarray, chunks: range, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Prices and their standard errors, with so many steps between one expiry or knot and the next."""
    document = tomllib.loads(model_file.read_text())
    stops = np.union1d(expiry, [0.0, *(knot for knot in document["leverage"]["until"] if knot < expiry.max())])
    times = np.unique(np.linspace(stops[:-1], stops[1:], steps + 1))
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        prices = np.array(list(pool.map(lambda seed: _chunk(document, times, expiry, strike, seed), chunks)))
    return prices.mean(0), prices.std(0, ddof=1) / np.sqrt(len(prices))
