import errno
import json
import os
import shutil
import subprocess
import sys
import time

import duckdb
import filelock
import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import BLACK, HESTON, ROOT, assert_close, run, start, write

import jaxpricer as jp
from jaxpricer.batch import folder as batch_folder
from jaxpricer.files.tables import writer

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
    assert_close(found["price"], jp.price(BLACK, options), atol=1e-12)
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
    assert_close(found["price"][12:14], expected, rtol=1e-7)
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


@pytest.mark.parametrize("name", ["out", "finished"])
def test_a_folder_of_format_1_opens_and_is_revalued(tmp_path, name):
    """The stored folders stand for those that users hold. They are never made again."""
    stored = shutil.copytree(ROOT / "tests/batch/format_1", tmp_path / "stored")
    assert json.loads((stored / name / "manifest.json").read_text())["format"] == 1
    notices = []
    result = jp.run_batch(BLACK, stored / "book.csv", stored / name, part_rows=2, notify=notices.append)
    assert rows(stored / name)["row"].to_list() == [0, 1, 2]
    expected = jp.price(BLACK, jp.European(strike=[90, 100, 110], expiry=1)).sum()
    assert result.totals["price"][0] == pytest.approx(expected)
    assert ["earlier version" in notice and "revalued" in notice for notice in notices] == [True]


def test_only_the_parts_of_other_code_are_revalued(job, tmp_path):
    folder = shutil.copytree(job[1], tmp_path / "out")
    stale, kept = sorted(folder.glob("done/*.json"))[:2]
    record = json.loads(stale.read_text())
    record["totals"][0]["price"] += 1000
    stale.write_text(json.dumps(record | {"code": "jaxpricer 0.0.9"}))
    stamp = kept.stat().st_mtime_ns
    result = run(*job[0], "-o", folder)
    assert (result.exit_code, "(jaxpricer 0.0.9) are revalued" in result.stderr) == (0, True)
    assert_same(folder, job[1])
    assert kept.stat().st_mtime_ns == stamp
    assert json.loads(stale.read_text())["code"] == batch_folder.running_code()


def test_a_folder_that_another_batch_holds_is_refused(job, tmp_path):
    with filelock.FileLock(tmp_path / ".lock"):
        assert "another batch is writing" in run(*job[0], "-o", tmp_path).stderr


def test_units_totals_and_blanks_hold_across_pieces(tmp_path):
    book = write(
        tmp_path / "book.csv", "type,strike,expiry,qty\n,,days,\ncall,100,73,2\ncall,100,73,\nput,100,73,1\nTotal,,,3"
    )
    notices = []
    result = jp.run_batch(BLACK, book, tmp_path / "out", part_rows=3, notify=notices.append)
    expected = jp.price(BLACK, jp.European(strike=100, expiry=0.2, notional=[2, 1, 1], is_call=[True, True, False]))
    assert (result.rows, result.totals["price"][0]) == (3, pytest.approx(expected.sum()))
    assert {"dropped line 2: it gives the units", "dropped line 6: it is a total"} < set(notices)
    assert "notional is empty on 1 of the rows" in notices[-1]


def test_an_unused_term_is_named_from_any_piece_and_again_on_resuming(tmp_path):
    book = write(tmp_path / "book.csv", "type,strike,expiry,upper\n" + "call,100,0.2,\n" * 3 + "call,100,0.2,120\n")
    for _ in range(2):
        notices = []
        jp.run_batch(BLACK, book, tmp_path / "out", part_rows=3, notify=notices.append)
        assert "'upper' is not used on 1 of the rows" in notices[-1]


def test_several_devices(job, tmp_path):
    flags = {**os.environ, "XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    assert start(*job[0][:3], "-o", tmp_path, env=flags).wait() == 0
    assert_close(rows(tmp_path)["price"], rows(job[1])["price"], atol=1e-12)


@pytest.fixture
def cluster(tmp_path):
    """A scheduler's address, and a function that starts a worker."""
    processes = []

    def dask(*arguments, **options):
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", "dask", *arguments, *local]
        processes.append(subprocess.Popen(command, stderr=subprocess.DEVNULL, **{"cwd": tmp_path} | options))
        return processes[-1]

    file = tmp_path / "scheduler.json"
    try:
        dask("scheduler", "--port", "0", "--scheduler-file", str(file))
        wait_for(lambda: file.exists() and file.read_text().endswith("}"))
        address = json.loads(file.read_text())["address"]
        yield (
            address,
            lambda *more, **options: dask("worker", address, "--nthreads", "1", "--no-nanny", *more, **options),
        )
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_a_cluster_survives_losing_a_worker(job, tmp_path, cluster):
    address, start_worker = cluster
    folder = tmp_path / "out"
    workers = [start_worker(), start_worker()]
    with start(*job[0], "-o", folder, "--scheduler", address) as batch:
        wait_for(lambda: len(list(folder.glob("done/*.json"))) > 3 or batch.poll() is not None)
        workers[0].kill()
        assert not (folder / "totals.csv").exists()
        assert batch.wait(200) == 0
    assert_same(folder, job[1])


@pytest.mark.slow
def test_a_worker_with_other_code_is_refused(job, tmp_path, cluster):
    address, start_worker = cluster
    other = shutil.copytree(ROOT / "jaxpricer", tmp_path / "other/jaxpricer")
    with (other / "numerics/black.py").open("a") as source:
        source.write("# another version\n")
    start_worker(cwd=other.parent)
    result = run(*job[0], "-o", tmp_path / "out", "--scheduler", address)
    assert (result.exit_code, "install the same version on every machine" in result.stderr) == (2, True)
    assert not list((tmp_path / "out").rglob("*.parquet"))


@pytest.mark.slow
def test_workers_that_are_paused_for_memory_are_reported(job, tmp_path, cluster, monkeypatch):
    address, start_worker = cluster
    monkeypatch.setattr("jaxpricer.batch.cluster._LONGEST_PAUSE_SECONDS", 3.0)
    start_worker("--memory-limit", "20MB")
    result = run(*job[0], "-o", tmp_path / "out", "--scheduler", address)
    assert result.exit_code == 2
    assert "is paused for lack of memory" in result.stderr and "--memory-limit 0" in result.stderr


def test_a_file_system_without_locks_is_used(job, tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", no_locks)
    assert run(*job[0], "-o", tmp_path / "out").exit_code == 0
    assert_same(tmp_path / "out", job[1])


@pytest.mark.slow
def test_an_exposure_on_a_cluster_is_the_same_as_here(tmp_path, cluster):
    address, start_worker = cluster
    start_worker()
    job = (
        BLACK,
        {"bank": jp.on_dates(BLACK, jp.Asian, strike=100.0, start=0.5, expiry=2.0, period=0.5)},
        [1.0],
        jp.NettingSet(hazard=0.02),
    )
    found = jp.exposure(*job, folder=tmp_path / "exposure", scheduler=address)
    assert_close(found.profile["epe"], jp.exposure(*job).profile["epe"], rtol=1e-9)
