"""The docs' examples, and the wheel."""

import re
import shlex
import subprocess
import sys

import pytest
from support import ROOT, run, write

import jaxpricer as jp

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW = "batch books calibration callable daily exposure grid leverage python rates simulation training".split()
EXAMPLES = [
    pytest.param(page, marks=[pytest.mark.slow] * (page.stem in SLOW)) for page in PAGES if page.stem != "tutorial"
]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", EXAMPLES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    """`console` and `python` blocks are run. `sh` and `py` ones install or start things, or are long, and are not."""
    monkeypatch.chdir(tmp_path)
    for line in "".join(blocks(page, "console")).splitlines():
        assert run(*shlex.split(line, comments=True)[1:]).exit_code == 0, line
    exec("".join(blocks(page, "python")), {})
    for block in blocks(page, "toml"):
        assert jp.parameters(jp.load_model(write(tmp_path / "block.toml", block)))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\(([^)#]+)", page.read_text()):
        assert (page.parent / link).exists(), link


def test_the_wheel_runs_outside_the_checkout(tmp_path):
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", "site", str(ROOT)]
    subprocess.run(install, cwd=tmp_path, check=True)
    code = "import jaxpricer.cli.main as m; assert m.__file__.startswith(__import__('os').getcwd()); m.main()"
    for arguments in ["example", "piterbarg", "../files"], ["calibrate", "--help"]:
        subprocess.run([sys.executable, "-c", code, *arguments], cwd=tmp_path / "site", check=True, capture_output=True)
    assert {file.name for file in (tmp_path / "files").iterdir()} == {"model.toml", "quotes.csv", "trades.csv"}
    assert (tmp_path / "site/calibration/__init__.pyi").exists()
