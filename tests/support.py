"""Models and helpers that tests share. The parameters are synthetic."""

import contextlib
import dataclasses
import io
import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import polars as pl
from typer.testing import CliRunner

import jaxpricer as jp
from jaxpricer.cli.main import build
from jaxpricer.files.model_file import from_document

ROOT = Path(__file__).parent.parent

BLACK = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.2), domestic=jp.Rates(rate=0.03))
HESTON = dataclasses.replace(BLACK, volatility=jp.Heston(v0=0.04, kappa=1.5, theta=0.05, sigma=0.4, rho=-0.6))
HYBRID = dataclasses.replace(
    HESTON,
    domestic=jp.Rates(rate=0.03, factors=[jp.Factor(mean_reversion=0.05, sigma=0.01)]),
    correlation={"index.d1": 0.4},
)


def assert_close(found, expected, rtol=0.0, atol=0.0, err_msg=""):
    """NumPy's own would add a relative tolerance of 1e-7 unasked, and let NaN equal NaN."""
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=atol, equal_nan=False, err_msg=err_msg)


def assert_within_errors(found, error, expected, cap, allowance=0.0, scores=4):
    """`cap` is the largest error that passes, since a large one would let any number through."""
    assert np.all(abs(np.asarray(found) - expected) <= scores * np.asarray(error) + allowance), (found, error, expected)
    assert np.all(np.asarray(error) <= cap), (error, cap)


def assert_price(found, expected, cap, allowance=0.0, scores=4):
    assert_within_errors(found.price, found.error, expected, cap, allowance, scores)


def reference(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


def reference_model(name):
    return from_document(
        next(c for c in reference("computed") + reference("published") if c["name"].startswith(name))["model"]
    )


def run(*arguments):
    """The command, in this process."""
    return CliRunner().invoke(build(), list(map(str, arguments)), catch_exceptions=False)


def start(*arguments, **options):
    """The command, in a process of its own."""
    return subprocess.Popen([sys.executable, "-m", "jaxpricer", *map(str, arguments)], text=True, **options)


def output(result):
    return pl.read_csv(io.StringIO(result.stdout), infer_schema_length=None)


def write(path, content):
    if isinstance(content, jp.Model):
        jp.save_model(content, path)
    else:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@contextlib.contextmanager
def compilations():
    """Yields a list that gains the name of each program that XLA is asked for, whether or not the disk has it."""
    names = []

    def listen(event, seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
