"""Quick code and full code, XLA's options, and what a user who waits is told."""

import logging
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import HESTON, HYBRID, assert_close, compilations

import jaxpricer as jp
from jaxpricer.cli import terminal
from jaxpricer.runtime import effort, kernel, programs, traces
from jaxpricer.runtime.fusion import fusion_barrier, materialise
from jaxpricer.runtime.waiting import waiting_for


@pytest.fixture(autouse=True)
def no_stored_programs(monkeypatch):
    monkeypatch.setattr(traces, "_folder", None)


@pytest.fixture
def options_used(monkeypatch):
    used = []
    compile_with = effort.compile_with
    monkeypatch.setattr(effort, "compile_with", lambda *each: used.append(each[1]) or compile_with(*each))
    monkeypatch.setenv("JAXPRICER_COMPILE", "quick")
    return used


def test_a_kernel_moves_up_to_full_code_once_it_is_hot(options_used, monkeypatch):
    waves = kernel(purpose="waves")(lambda x: jnp.sin(x))
    x = np.linspace(0, 1, 5)
    for _ in range(3):
        assert_close(waves(x), np.sin(x), rtol=1e-15)
    assert options_used == [effort.QUICK]
    monkeypatch.setattr(programs, "_HOT_SECONDS", 0.0)
    for _ in range(3):
        assert_close(waves(x), np.sin(x), rtol=1e-15)
    assert options_used == [effort.QUICK, effort.WIDE_VECTORS]


def test_large_jobs_and_batches_start_on_full_code(options_used):
    waves = kernel()(lambda x: jnp.sin(x))
    waves(np.zeros(2**19))
    with effort.full_code_only():
        waves(np.zeros(3))
    assert options_used == [effort.WIDE_VECTORS] * 2


@pytest.mark.parametrize(
    "model", [HESTON, pytest.param(HYBRID, marks=pytest.mark.slow)], ids=["closed form", "expansion and pde"]
)
def test_quick_and_full_code_give_the_same_prices(model, monkeypatch):
    calls = jp.European(strike=[80.0, 100.0, 120.0], expiry=[[1.0], [10.0]])
    found = []
    for code in "quick", "full":
        monkeypatch.setenv("JAXPRICER_COMPILE", code)
        jax.clear_caches()
        found.append(jp.evaluate(model, calls))
    assert_close(found[0].price, found[1].price, atol=1e-11)
    assert_close(found[0].error, found[1].error, rtol=1e-3, atol=1e-12)


def test_an_unknown_kind_of_code_is_refused(monkeypatch):
    monkeypatch.setenv("JAXPRICER_COMPILE", "quik")
    with pytest.raises(jp.InputError, match=r"JAXPRICER_COMPILE.*quick"):
        kernel()(lambda x: x + 1)(1.0)


def test_an_option_that_xla_has_dropped_is_left_out(monkeypatch):
    monkeypatch.setenv("JAXPRICER_COMPILE", "full")
    monkeypatch.setattr(effort, "WIDE_VECTORS", {"xla_cpu_option_of_another_year": 512})
    assert kernel()(lambda x: x + 1)(1.0) == 2.0
    assert "xla_cpu_option_of_another_year" in effort._dropped_options


@pytest.mark.parametrize("barrier", [materialise, fusion_barrier])
def test_a_barrier_keeps_xla_from_repeating_work(barrier):
    def copies(barrier):
        def used_twice(x):
            shared = barrier(jnp.floor(x) * x)
            return jnp.outer(shared, x), jnp.outer(x[:7], shared)

        return jax.jit(used_twice).lower(np.ones(64)).compile().as_text().count(" floor(")

    assert (copies(lambda x: x), copies(barrier)) == (2, 1)


def test_python_logs_what_it_compiles(caplog):
    waves = kernel(purpose="waves")(lambda x: jnp.sin(x))
    with caplog.at_level(logging.INFO, "jaxpricer"), compilations() as compiled:
        waves(1.0), waves(2.0)
    assert (caplog.messages, len(compiled)) == (["compiling waves"], 1)


def test_the_command_names_a_long_wait_though_no_progress_is_made(monkeypatch, capsys):
    monkeypatch.setattr(terminal, "_announces_waits", True)
    for name in "_SECONDS_TO_THE_FIRST_LINE", "_LONG_WAIT_SECONDS", "_MOMENT_SECONDS":
        monkeypatch.setattr(terminal, name, 0.01)
    said = ""
    with terminal.progress("pricing"), waiting_for("compiling waves"):
        deadline = time.monotonic() + 60
        while "\n" not in said and time.monotonic() < deadline:
            time.sleep(0.02)
            said += capsys.readouterr().err
    assert said == "pricing: compiling waves\n"
