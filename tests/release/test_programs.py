"""Release f760773's programs and stored files, against today's code. None of its figures or files is made again."""

import json
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from release.programs import PROGRAMS
from support import assert_close, run, write

import jaxpricer as jp

HERE = Path(__file__).parent
STORED = HERE / "stored-f760773"
PRINTED = json.loads((HERE / "programs-f760773.json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize("name", PRINTED)
def test_a_released_program_gives_what_it_gave(name):
    price, error = PROGRAMS[name]()[:2]
    released_price, released_error = PRINTED[name]
    assert abs(price - released_price) < 4 * np.hypot(error, released_error)
    assert error < 3 * released_error


@pytest.mark.parametrize("name", ["black", "levered", "inflation", "rates"])
def test_a_stored_model_opens_whole(name, tmp_path):
    stored = STORED / f"{name}.toml"
    assert write(tmp_path / "again.toml", jp.load_model(stored)).read_text() == stored.read_text()


@pytest.mark.slow
def test_a_stored_batch_of_simulated_trades_is_taken_up_by_the_same_command(tmp_path):
    folder = shutil.copytree(STORED / "batch", tmp_path / "batch")
    before = pl.read_parquet(folder / "parts")
    result = run("batch", STORED / "black.toml", STORED / "book.csv", "-o", folder, "--method", "mc", "--paths", 8192)
    assert result.exit_code == 0, result.stderr
    after = pl.read_parquet(folder / "parts")
    assert after.drop("engine").schema == before.schema
    assert_close((after["price"] - before["price"]) / before["error"], 0, atol=4)
    assert (after["error"] < 2 * before["error"]).all()
