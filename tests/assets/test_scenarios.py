"""`jaxpricer simulate`, and what `Paths` has of the rates."""

import numpy as np
import polars as pl
import pytest
from support import HYBRID, assert_close, assert_within_errors, reference, run, write

import jaxpricer as jp
from jaxpricer.files.model_file import from_document

MODEL = from_document(reference("cross-asset")[0]["model"])


@pytest.mark.slow
def test_a_seed_gives_one_file_however_it_is_split_and_the_same_paths_as_python(tmp_path):
    command = (
        "simulate",
        write(tmp_path / "m.toml", MODEL),
        "--times",
        "0:10:5",
        "--tenors",
        "6M,10",
        "--paths",
        9000,
        "--steps",
        4,
    )
    for name, options in {"a": (), "b": ("--part-rows", 1), "c": ("--format", "csv")}.items():
        assert run(*command, "-o", tmp_path / name, *options).exit_code == 0
    assert (tmp_path / "a/scenarios.parquet").read_bytes() == (tmp_path / "b/scenarios.parquet").read_bytes()
    assert {file.name for file in (tmp_path / "a").iterdir()} == {"scenarios.parquet", "report.csv", "report.png"}
    table = pl.read_parquet(tmp_path / "a/scenarios.parquet")
    assert table.equals(pl.read_csv(tmp_path / "c/scenarios.csv"))
    paths = jp.simulate(MODEL, [0, 5, 10], jp.MonteCarlo(paths=9000, steps=4), tenors=[0.5, 10])
    assert_close(table["index_US"], np.ravel(paths.indices["US"]), rtol=1e-12)
    assert_close(table["yield_real_10"], np.ravel(paths.yield_curves["real"][..., 1]), atol=1e-12)
    assert_close(table["short_rate_USD"][0], 0.04, atol=1e-9)
    report = pl.read_csv(tmp_path / "a/report.csv", infer_schema_length=None)
    assert set(report["test"]) == {"deflator", "bond", "index", "call", "put", "payer_swaption"}
    assert_within_errors(
        report["simulated"],
        report["standard_error"],
        report["expected"].to_numpy(),
        cap=0.06 * report["expected"].to_numpy(),
    )


@pytest.mark.slow
def test_a_hybrids_short_rate_and_yields_are_hull_and_whites():
    paths = jp.simulate(HYBRID, [8.0], jp.MonteCarlo(paths=20_000), tenors=[5.0])
    rate, yields = np.asarray(paths.short_rates["domestic"]), np.asarray(paths.yield_curves["domestic"][..., 0])
    decay, elapsed = -np.expm1(-0.05 * 5) / 0.05, -np.expm1(-0.1 * 8) / 0.1
    assert_close(5 * yields, 0.15 + decay * (rate - 0.03) + 1e-4 * elapsed * decay**2 / 2, atol=1e-7)
    assert_close(rate.mean(), 0.03 + 1e-4 * (np.expm1(-0.4) / 0.05) ** 2 / 2, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--times", "1:x:2"), "--times has"),
        (("--tenors", "0"), "tenors is 0"),
        (("--format", "xls"), "unknown format"),
    ],
)
def test_bad_options_are_refused_before_any_file_is_made(tmp_path, options, message):
    result = run("simulate", write(tmp_path / "m.toml", MODEL), *options, "-o", tmp_path / "out")
    assert (result.exit_code, (tmp_path / "out").exists()) == (2, False)
    assert message in result.stderr
