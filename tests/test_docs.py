"""Every command and snippet in the README and docs/ runs here, page by page, in an empty folder.

A block with a title is saved as that file. `pycon` blocks are doctests, and `console` blocks compare their
output, with tiny figures held to their order of magnitude.
Lines that install or benchmark are checked, and run elsewhere.
"""

import doctest
import inspect
import re
import shlex
from itertools import takewhile
from operator import attrgetter
from pathlib import Path

import pytest

import lpmdp
from lpmdp.systems import SYSTEMS
from tests.benchmarks.__main__ import BENCHMARKS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r'^```(\w*)(?: title="(.+?)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)


class Tiny:
    """A number with a negative exponent. Its digits vary by machine, so a factor of 10 is allowed."""

    PATTERN = re.compile(r"-?[\d.]+e-\d+\.?")

    def __init__(self, word):
        self.value = float(word.rstrip("."))

    def __eq__(self, other):
        return isinstance(other, Tiny) and 0.1 < self.value / other.value < 10

    def __repr__(self):
        return f"about {self.value}"


def stable(text):
    words = re.sub("─+", "", text).split()
    return [Tiny(word) if Tiny.PATTERN.fullmatch(word) else word for word in words]


def test_a_tiny_figure_must_have_the_right_size():
    assert stable("error 2.3e-08.") == stable("error 9.1e-09.")
    for wrong in ("2.3e-03.", "2.3e-10.", "-2.3e-08.", "0"):
        assert stable("error 2.3e-08.") != stable(f"error {wrong}")


def run_command(cli, line):
    program, *arguments = shlex.split(line)
    if program == "lpmdp":
        outcome = cli(*arguments)
        assert outcome.status == 0, outcome.err or outcome.out
        return outcome.out
    if line.startswith("python -m tests.benchmarks"):
        assert {name.partition("=")[0] for name in arguments[2:]} <= set(BENCHMARKS)
    else:
        assert re.match(r"python3 -m venv \.venv && |pip install .*--group benchmark", line), (
            f"{line} is never run"
        )
    return ""


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_page_runs(page, cli, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    # A page may register a system, which must not outlive its test.
    monkeypatch.setitem(SYSTEMS, "admission", "")
    del SYSTEMS["admission"]
    names = {}
    for kind, title, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        if title:
            Path(title).parent.mkdir(exist_ok=True)
            Path(title).write_text(text, encoding="utf-8")
        elif kind == "python":
            exec(text, names)
        elif kind == "pycon":
            test = doctest.DocTestParser().get_doctest(text, names, page.name, str(page), 0)
            assert not doctest.DocTestRunner().run(test, clear_globs=False).failed
            names = test.globs
        elif kind == "sh":
            for line in text.splitlines():
                run_command(cli, line)
        else:
            assert kind == "console", f"A {kind!r} block is never run"
            for line, expected in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", text, re.MULTILINE):
                assert stable(run_command(cli, line)) == stable(expected)


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    linked = set()
    for page in PAGES:
        for target, anchor in re.findall(
            r"\]\(([\w./-]+\.(?:md|png))(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")
        ):
            path = (page.parent / target).resolve()
            assert path.exists(), f"{page.name} links to {target}"
            if anchor:
                text = path.read_text(encoding="utf-8").lower().replace("`", "")
                assert f"# {anchor.replace('-', ' ')}\n" in text, f"{page.name} links to {target}#{anchor}"
            linked |= {path} if page.name == "README.md" else set()
    assert linked >= {page.resolve() for page in PAGES[1:]}


def test_the_reference_shows_which_arguments_go_by_name():
    reference = (ROOT / "docs" / "reference" / "api.md").read_text(encoding="utf-8")
    calls = re.findall(r"`((?:MDP\.)?\w+)\(([^`]*)\)`", reference)
    public = [(name, text.split(", ")) for name, text in calls if name.partition(".")[0] in lpmdp.__all__]
    assert len(public) > 30
    for name, shown in public:
        item = attrgetter(name)(lpmdp)
        parameters = inspect.signature(item).parameters.values()
        positional = [p.name for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD]
        assert list(takewhile("*".__ne__, shown)) == ([] if inspect.isclass(item) else positional), name


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs" / "reference" / "api.md").read_text(encoding="utf-8")
    assert [name for name in lpmdp.__all__ if not re.search(rf"`{name}[`(]", reference)] == []
