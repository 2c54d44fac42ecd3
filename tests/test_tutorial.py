"""The tutorial, followed from top to bottom: every command runs, and all that it shows is what comes out."""

import doctest
import re
import shlex
from pathlib import Path

import pytest
from matplotlib.image import imread
from support import ROOT, run

NUMBER = re.compile(r"(-?\d+\.\d+(?:e-?\d+)?)")


def assert_shown_rightly(shown, found):
    """The same words, and numbers that round to those shown, give or take one in the last digit."""
    shown_parts, found_parts = NUMBER.split(shown), NUMBER.split(found)
    assert [part.split() for part in shown_parts[::2]] == [part.split() for part in found_parts[::2]]
    for text, number in zip(shown_parts[1::2], found_parts[1::2], strict=True):
        digits, _, exponent = text.partition("e")
        last_digit = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
        assert float(number) == pytest.approx(float(text), abs=1.01 * last_digit)


class ToTheLastDigit(doctest.OutputChecker):
    def check_output(self, want, got, optionflags):
        assert_shown_rightly(want, got)
        return True


@pytest.mark.slow
def test_the_tutorial_shows_what_it_gives(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r'```(\w+)(?: title="(.*?)")?\n(.*?)```', (ROOT / "docs/tutorial.md").read_text(), re.DOTALL)
    assert {language for language, *_ in blocks} == {"console", "text", "pycon"}
    names = {}
    for language, file, text in blocks:
        if language == "console":
            assert run(*shlex.split(text)[1:]).exit_code == 0, text
        elif language == "text":
            assert_shown_rightly(text, Path(file).read_text())
        else:
            examples = doctest.DocTestParser().get_doctest(text, names, "tutorial", None, 0)
            assert not doctest.DocTestRunner(ToTheLastDigit()).run(examples, clear_globs=False).failed
            names = examples.globs
    assert imread("fit/fit.png").shape == imread(ROOT / "docs/tutorial-fit.png").shape
