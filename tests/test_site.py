"""The manual as a site: its navigation, its mathematics, and the tutorials as notebooks."""

import doctest
import re
from pathlib import Path

import nbformat
import pytest
import yaml
from math_core import LatexError
from mkdocs.commands.build import build
from mkdocs.config import load_config
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

from docs.site.mathematics import typeset
from docs.site.notebooks import BLOCK, SETUP, notebook

DOCS = Path(__file__).resolve().parent.parent / "docs"
CONFIG = DOCS / "site" / "mkdocs.yml"
TUTORIALS = sorted(DOCS.glob("tutorials/[0-9]*.md"))
PAGE = """\
# Title

See [the LP](../lp.md#the-forms), where $x[s](a) = 1$.

```csv title="a.csv"
x,y
```

```console
$ lpmdp solve a.csv --plot a.png
Its output
```

<img src="a.png" alt="A picture">

```pycon
>>> def double(x):
...     return 2 * x
>>> double(2)
4
>>> y = double(3)
```

```sh
lpmdp instances
lpmdp check a.csv
```

```python
print(y)
```

The end.
"""


def listed(entry):
    if isinstance(entry, str):
        return [entry]
    return [page for part in (entry.values() if isinstance(entry, dict) else entry) for page in listed(part)]


def test_the_navigation_has_every_page_once():
    navigation = yaml.safe_load(CONFIG.read_text(encoding="utf-8"))["nav"]
    pages = [page.relative_to(DOCS).as_posix() for page in DOCS.rglob("*.md")]
    assert sorted(listed(navigation)) == sorted(pages)


def test_a_formula_becomes_mathml_and_a_wrong_one_is_refused():
    assert "<mi>a</mi><mo>&lt;</mo><mi>b</mi>" in typeset('<span class="arithmatex">a &lt; b</span>')
    assert '<math display="block">' in typeset('<div class="arithmatex">a</div>')
    with pytest.raises(LatexError):
        typeset(r'<span class="arithmatex">\frak{a}{b}{</span>')


def test_each_kind_of_block_becomes_its_cells():
    book = notebook(PAGE)
    nbformat.validate(book)
    assert [(cell.cell_type, cell.source) for cell in book.cells] == [
        ("markdown", "# Title\n\nSee the LP, where $x[s](a) = 1$."),
        ("code", SETUP),
        ("code", "%%writefile a.csv\nx,y\n"),
        ("code", "!lpmdp solve a.csv --plot a.png"),
        ("code", 'from IPython.display import Image\n\nImage("a.png")'),
        ("code", "def double(x):\n    return 2 * x\ndouble(2)"),
        ("code", "y = double(3)"),
        ("code", "!lpmdp instances"),
        ("code", "!lpmdp check a.csv"),
        ("code", "print(y)"),
        ("markdown", "The end."),
    ]


def executed(markdown, folder, monkeypatch):
    """Run a page's notebook in a kernel that cannot find lpmdp on its path. A command that fails raises."""
    monkeypatch.setenv("PATH", "/usr/bin:/bin")
    monkeypatch.setenv("IPYTHONDIR", str(folder / "ipython"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    client = NotebookClient(
        notebook(markdown),
        timeout=600,
        resources={"metadata": {"path": folder}},
        extra_arguments=["--InteractiveShell.system_raise_on_error=True"],
    )
    return client.execute()


def shown(cell):
    """What a cell printed or returned, without white space, which a kernel lays out in its own way."""
    outputs = [output for output in cell.get("outputs", []) if output.get("name") != "stderr"]
    texts = [
        output.get("text") or output.data["text/plain"]
        for output in outputs
        if output.output_type != "display_data"
    ]
    return "".join("".join(texts).split())


@pytest.mark.slow
@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_a_notebook_runs_and_shows_the_results_on_its_page(page, tmp_path, monkeypatch):
    markdown = page.read_text(encoding="utf-8")
    results = iter([shown(cell) for cell in executed(markdown, tmp_path, monkeypatch).cells])
    sessions = "".join(text for kind, _, text in BLOCK.findall(markdown) if kind == "pycon")
    for example in doctest.DocTestParser().get_examples(sessions):
        # Searching an iterator consumes it, so the results must come in the page's order.
        assert not example.want or "".join(example.want.split()) in results, example.source


@pytest.mark.slow
def test_a_command_that_fails_stops_the_notebook(tmp_path, monkeypatch):
    with pytest.raises(CellExecutionError, match="exit status 2"):
        executed("# Title\n\n```sh\nlpmdp solve missing.toml\n```\n", tmp_path, monkeypatch)


@pytest.mark.slow
def test_the_site_has_its_notebooks_and_formulas_and_loads_nothing_from_elsewhere(tmp_path):
    build(load_config(str(CONFIG), site_dir=str(tmp_path)))
    for page in TUTORIALS:
        built = tmp_path / "tutorials" / page.name
        assert f'href="{page.stem}.ipynb"' in built.with_suffix(".html").read_text(encoding="utf-8")
        nbformat.validate(nbformat.read(built.with_suffix(".ipynb"), as_version=4))
    assert "<math" in (tmp_path / "lp.html").read_text(encoding="utf-8")
    assert "Bellman bracket" in (tmp_path / "search" / "search_index.json").read_text(encoding="utf-8")
    for built in tmp_path.rglob("*.html"):
        html = built.read_text(encoding="utf-8")
        assert not re.findall(r'<(?:script|link|img)\b[^>]*(?:src|href)="(?:https?:)?//', html), built.name
        text = re.sub(r"<(code|script)\b.*?</\1>", "", html, flags=re.DOTALL)
        assert not re.findall(r".{0,30}\$.{0,30}", text), f"{built.name} has a formula that was not set"
