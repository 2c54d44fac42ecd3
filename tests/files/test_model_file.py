import dataclasses
import datetime
import re

import pytest
from support import HYBRID, ROOT, reference, write

import jaxpricer as jp
from jaxpricer.files.model_file import from_document, model_text
from jaxpricer.runtime import atomic


def test_saving_and_loading_give_the_same_bits(tmp_path):
    for case in reference("published") + reference("computed"):
        model = dataclasses.replace(from_document(case["model"]), valuation_date=datetime.date(2024, 3, 15))
        model = jp.with_parameters(model, {"domestic.rate": 0.1 / 3})
        assert jp.load_model(write(tmp_path / "model.toml", model)) == model


def test_format_1_still_opens():
    """These files stand for those that users hold. They are never edited."""
    hybrid, market = (jp.load_model(ROOT / "tests/files/format_1" / name) for name in ("hybrid.toml", "market.toml"))
    assert jp.parameters(hybrid)["volatility.sigma.values.1"] == 0.2
    assert jp.parameters(hybrid)["d1.sigma.values.0"] == 0.007
    assert hybrid.correlation["f1.d1"] == 0.25
    assert jp.parameters(market)["libor.rho_index.0"] == 0.5


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_editors_encodings_and_line_ends(tmp_path, encoding):
    text = ("# März\n" + model_text(HYBRID)).replace("\n", "\r\n")
    assert jp.load_model(write(tmp_path / "model.toml", text.encode(encoding))) == HYBRID


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("kappa", "kapa", "line 7, column 1: unknown key 'volatility.kapa'; did you mean 'volatility.kappa'"),
        ("rho = -0.6", "rho = -6", "line 10, column 1: volatility.rho is -6.0, but must be between -1 and 1"),
        ("rho = -0.6", "", "volatility.rho is missing"),
        ("rho = -0.6", "rho = [0.1, 0.2]", "must be one number"),
        ("rho = -0.6", "rho = true", "must be a number"),
        ("rho = -0.6", "rho = -0,6", "is not valid TOML"),
        ("format = 1", "format = 2", "reads format 1"),
        ('"heston"', '"hestn"', "did you mean 'heston'"),
        ("sigma = 0.01", "sigma = -1", "domestic.factors.0.sigma is -1.0"),
        ("index.d1", "index.d2", "unknown Brownian motion 'd2'"),
    ],
)
def test_faults_are_placed_and_named(tmp_path, old, new, message):
    with pytest.raises(jp.InputError, match=re.escape(message)):
        jp.load_model(write(tmp_path / "model.toml", model_text(HYBRID).replace(old, new)))


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = write(tmp_path / "model.toml", "old")
    with pytest.raises(jp.InputError, match="No space"), atomic.atomic_path(path) as partial:
        partial.write_text("half")
        raise OSError(28, "No space left on device")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
