"""Every command and snippet in the README and docs/ runs here, page by page, in an empty folder.

A block with a title is saved as that file. `pycon` blocks are doctests, and `console` blocks compare their
output, with tiny figures held to their order of magnitude.
Lines that install, benchmark or build the site are checked, and run elsewhere.
"""

import doctest
import inspect
import re
import shlex
from itertools import takewhile
from operator import attrgetter
from pathlib import Path

import pytest
from markdown.extensions.toc import slugify

import lpmdp
from docs.site.notebooks import BLOCK, COMMAND
from lpmdp.systems import SYSTEMS
from tests.benchmarks.__main__ import BENCHMARKS

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SLOW = {
    "docs/how-to/large-model.md",
    "docs/how-to/paper-table.md",
    "docs/reference/cli.md",
    "docs/reference/suites.md",
    "docs/tutorials/3-hedging.md",
    "docs/tutorials/5-benchmarks.md",
    "docs/tutorials/7-your-own-model.md",
    "docs/tutorials/8-planning.md",
}
ELSEWHERE = re.compile(
    r"python3 -m venv \.venv && |pip install (.*--group benchmark|'\.\[docs]')"
    r"|mkdocs serve -f docs/site/mkdocs\.yml"
)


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
        assert ELSEWHERE.match(line), f"{line} is never run"
    return ""


def case(page):
    name = page.relative_to(ROOT).as_posix()
    return pytest.param(page, id=name, marks=[pytest.mark.slow] if name in SLOW else [])


@pytest.mark.parametrize("page", [case(page) for page in PAGES])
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
            for line, expected in COMMAND.findall(text):
                assert stable(run_command(cli, line)) == stable(expected)


def test_the_slow_pages_exist():
    assert {ROOT / name for name in SLOW} <= set(PAGES[1:])


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def links(page):
    """Each file that the page links to or shows, with the anchor if there is one."""
    found = re.findall(r'(?:\]\(|src=")([\w./-]+\.(?:md|png|svg))?(?:#([\w-]+))?[)"]', prose(page))
    return [((page.parent / target).resolve() if target else page, anchor) for target, anchor in found]


def anchors(page):
    return {slugify(heading, "-") for heading in re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)}


def test_links_lead_somewhere():
    broken = [
        f"{page.relative_to(ROOT)} links to {target.name}#{anchor}"
        for page in PAGES
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert broken == []


def test_every_page_is_within_two_links_of_the_readme():
    sections = {target for target, _ in links(PAGES[0]) if target in PAGES}
    reached = sections | {target for section in sections for target, _ in links(section)}
    assert set(PAGES[1:]) - reached == set()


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
