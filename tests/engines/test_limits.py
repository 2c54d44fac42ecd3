"""Work without end is refused at once, and no input is ignored."""

import dataclasses
import os
import re
import subprocess
import sys

import numpy as np
import pytest
from support import BLACK, HESTON, output, run, write

import jaxpricer as jp
from jaxpricer.core import Role, number
from jaxpricer.products import Event

TOUCH = jp.Touch(expiry=1.0, upper=120.0)
CALL = jp.European(strike=100.0, expiry=1.0)


class _Repeats(jp.Contract):
    expiry: float = number(role=Role.TIME)

    def dates(self):
        return self.expiry[..., None] * np.array([[0.5, 0.5, 1.0]])

    def on_date(self, market, memory):
        return Event(1.0)


def with_a_huge_leverage():
    levels = np.tile(np.linspace(50, 150, 1000), (100, 1))
    leverage = jp.Leverage(until=np.arange(1, 100) / 100, levels=levels, values=np.ones(levels.shape))
    return dataclasses.replace(BLACK, leverage=leverage)


def with_countless_jumps():
    return dataclasses.replace(BLACK, jumps=jp.Jumps(intensity=1e12, mean=0.0, stdev=1e-7))


@pytest.mark.parametrize("product", [CALL, TOUCH], ids=["call", "touch"])
@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda product: jp.price(BLACK, product, jp.MonteCarlo(paths=10**12)), "1,073,741,824"),
        (lambda product: jp.price(BLACK, product, jp.MonteCarlo(steps=10**9)), "100,000"),
        (lambda product: jp.price(BLACK, product, jp.MonteCarlo(paths=2**30, steps=1000)), "steps on all its paths"),
        (lambda product: jp.price(jp.with_parameters(HESTON, {"volatility.kappa": 1e9}), product, "mc"), "`kappa`"),
        (lambda product: jp.price(with_countless_jumps(), product, "mc"), "`intensity`"),
        (lambda product: jp.price(BLACK, dataclasses.replace(product, expiry=1e4), "mc"), "10,000 years"),
        (lambda product: jp.price(with_a_huge_leverage(), product), "the limit is 20,000"),
        (lambda product: jp.greeks(with_a_huge_leverage(), product), "the limit is 20,000"),
    ],
    ids=["paths", "steps", "work", "kappa", "intensity", "expiry", "leverage", "Greeks"],
)
def test_a_limit_is_named(attempt, message, product):
    with pytest.raises(jp.InputError, match=re.escape(message)):
        attempt(product)


def test_simulate_has_limits_too():
    with pytest.raises(jp.InputError, match="paths times times"):
        jp.simulate(BLACK, np.linspace(0, 1, 2000), jp.MonteCarlo(paths=2**20))
    with pytest.raises(jp.InputError, match="10,000 years"):
        jp.simulate(BLACK, 1e4)


def test_a_repeated_date_is_refused():
    with pytest.raises(jp.InputError, match="have 1 twice, but only the last may be repeated"):
        jp.price(BLACK, _Repeats(expiry=2.0))


def test_columns_that_a_contract_cannot_honour_are_refused(tmp_path):
    rows = ["type,expiry,upper,start,fixing", "no_touch,1,120,1.5,", "no_touch,1,120,,104", "no_touch,1,120,,"]
    files = write(tmp_path / "model.toml", BLACK), write(tmp_path / "trades.csv", "\n".join(rows))
    found = output(run("price", *files))
    assert found["status"].to_list() == ["invalid_trade", "invalid_trade", "ok"]
    assert "start" in found["reason"][0]
    assert "fixing" in found["reason"][1]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_bermudan_with_5000_dates_stays_under_one_and_a_half_gigabytes():
    code = """
from support import *
put = jp.Bermudan(strike=100.0, expiry=1.0, period=1 / 5000, is_call=False)
found = jp.evaluate(jp.with_parameters(BLACK, {"domestic.rate": 0.05}), put, jp.MonteCarlo(paths=2**12))
assert_price(found, 6.0904, cap=0.1)
print(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
"""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    kilobytes = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert int(kilobytes) < 1.5e9 / 1024
