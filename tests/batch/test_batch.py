import json
import os
import shutil
import subprocess
import sys
import time

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import BLACK, HESTON, ROOT, run, start, write

import jaxpricer as jp
from jaxpricer.files import writer

SCENARIOS = "scenario,spot:factor,volatility.sigma,domestic:shift\nbase,,,\nup,1.1,0.3,0.01\nbad,,-1,"


def make_book(path, count):
    rng = np.random.default_rng(0)
    book = {"id": np.arange(count), "type": rng.choice(["call", "put"], count), "strike": rng.uniform(80, 120, count)}
    pl.DataFrame({**book, "expiry": rng.integers(1, 9, count) / 2}).write_csv(path)
    return path


def rows(folder):
    return pl.read_parquet(f"{folder}/**/*.parquet").sort("scenario", "row")


def wait_for(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """A command of 60 parts, streamed, and the folder that it makes when left alone."""
    folder = tmp_path_factory.mktemp("job")
    command = [
        "batch",
        write(folder / "model.toml", BLACK),
        make_book(folder / "book.csv", 60_000),
        "--part-rows",
        1000,
    ]
    assert run(*command, "-o", folder / "whole").exit_code == 0
    return command, folder / "whole"


def assert_same(folder, whole):
    assert rows(folder).equals(rows(whole))
    assert (folder / "totals.csv").read_text() == (whole / "totals.csv").read_text()
    assert not list(folder.rglob("*.partial"))


def test_every_reader_sees_one_table_of_right_prices(job):
    found = rows(job[1])
    assert found["id"].cast(int).to_list() == found["row"].to_list() == list(range(60_000))
    options = jp.European(strike=found["strike"], expiry=found["expiry"], is_call=found["type"] == "call")
    np.testing.assert_allclose(found["price"], jp.price(BLACK, options), atol=1e-12)
    total = pl.read_csv(job[1] / "totals.csv")["price"][0]
    assert pd.read_parquet(job[1] / "parts")["price"].sum() == pytest.approx(total)
    assert duckdb.sql(f"select sum(price) from '{job[1]}/**/*.parquet'").fetchall()[0][0] == pytest.approx(total)


def test_scenarios_greeks_and_bad_rows(tmp_path):
    book = write(
        tmp_path / "book.csv", "type,strike,expiry\ncall,100,1\nzc_swap,0.02,5\ncall,x,1\nnone,1,1\nput,1,2,3\nput,9,"
    )
    arguments = (
        "batch",
        write(tmp_path / "model.toml", BLACK),
        book,
        "--scenarios",
        write(tmp_path / "s.csv", SCENARIOS),
    )
    assert run(*arguments, "--greeks", "-o", tmp_path / "out").exit_code == 1
    found = rows(tmp_path / "out")
    assert found["status"].to_list() == ["invalid_model"] * 6 + (["ok"] * 2 + ["invalid_trade"] * 4) * 2
    assert found["reason"][8] == "strike is 'x', but must be a number"
    up = jp.with_parameters(BLACK, {"spot": 110.0, "volatility.sigma": 0.3, "domestic.rate": 0.04})
    # The swap's base stays at today's spot.
    expected = [jp.price(up, jp.European(strike=100, expiry=1)), 1.1 - np.exp(-0.2) * 1.02**5]
    np.testing.assert_allclose(found["price"][12:14], expected)
    totals = pl.read_csv(tmp_path / "out/totals.csv")
    assert totals.select("failed", "complete").rows() == [(4, False), (4, False), (6, False)]
    assert totals["delta"][1] == pytest.approx(found["delta"][12:].sum())
    run(*arguments, "--greeks", "--totals-only", "-o", tmp_path / "totals")
    assert not list((tmp_path / "totals").rglob("*.parquet"))
    assert pl.read_csv(tmp_path / "totals/totals.csv").equals(totals)


def test_resumes_after_kill_9(job, tmp_path):
    process = start(*job[0], "-o", tmp_path)
    wait_for(lambda: len(list(tmp_path.glob("done/*.json"))) > 3)
    process.kill()
    process.wait()
    assert not (tmp_path / "totals.csv").exists()
    first = next(iter(sorted(tmp_path.glob("parts/*.parquet"))))
    stamp = first.stat().st_mtime_ns
    assert run(*job[0], "-o", tmp_path).exit_code == 0
    assert_same(tmp_path, job[1])
    assert first.stat().st_mtime_ns == stamp


def test_resumes_after_a_full_disk(job, tmp_path, monkeypatch):
    original = pl.DataFrame.write_parquet

    def fill_up(frame, path, **options):
        original(frame, path, **options)
        if frame["row"][0] > 5000:
            os.truncate(path, 100)
            raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(writer.pl.DataFrame, "write_parquet", fill_up)
        result = run(*job[0], "-o", tmp_path)
    assert (result.exit_code, "No space left" in result.stderr) == (2, True)
    assert run(*job[0], "-o", tmp_path).exit_code == 0
    assert_same(tmp_path, job[1])


def test_other_inputs_and_other_folders_are_refused(job, tmp_path):
    other = write(tmp_path / "model.toml", HESTON)
    assert "other inputs (model)" in run("batch", other, *job[0][2:], "-o", job[1]).stderr
    assert "neither empty nor" in run(*job[0], "-o", tmp_path).stderr
    assert list(tmp_path.iterdir()) == [other]


def test_a_folder_of_format_1_resumes(tmp_path):
    """The stored folder stands for those that users hold. It is never made again."""
    stored = shutil.copytree(ROOT / "tests/batch/format_1", tmp_path / "stored")
    assert json.loads((stored / "out/manifest.json").read_text())["format"] == 1
    result = jp.run_batch(BLACK, stored / "book.csv", stored / "out", part_rows=2)
    assert rows(stored / "out")["row"].to_list() == [0, 1, 2]
    assert result.totals["price"][0] == pytest.approx(
        jp.price(BLACK, jp.European(strike=[90, 100, 110], expiry=1)).sum()
    )


def test_several_devices(job, tmp_path):
    flags = {**os.environ, "XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    assert start(*job[0][:3], "-o", tmp_path, env=flags).wait() == 0
    np.testing.assert_allclose(rows(tmp_path)["price"], rows(job[1])["price"], atol=1e-12)


def test_a_cluster_survives_losing_a_worker(job, tmp_path):
    def dask(*arguments):
        command = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1", "--no-dashboard"]
        return subprocess.Popen(
            [*command, "--dashboard-address", "127.0.0.1:0"], stderr=subprocess.DEVNULL, cwd=tmp_path
        )

    file, folder = tmp_path / "scheduler.json", tmp_path / "out"
    processes = [dask("scheduler", "--port", "0", "--scheduler-file", str(file))]
    try:
        wait_for(lambda: file.exists() and file.read_text().endswith("}"))
        address = json.loads(file.read_text())["address"]
        processes += [dask("worker", address, "--nthreads", "1", "--no-nanny") for _ in range(2)]
        processes.append(start(*job[0], "-o", folder, "--scheduler", address))
        wait_for(lambda: len(list(folder.glob("done/*.json"))) > 3 or processes[-1].poll() is not None)
        processes[1].kill()
        assert not (folder / "totals.csv").exists()
        assert processes[-1].wait(200) == 0
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert_same(folder, job[1])
