"""A MkDocs hook that writes each tutorial as a Jupyter notebook too, and links it from the page."""

import doctest
import re
from collections.abc import Iterator
from pathlib import PurePosixPath

import nbformat
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

BLOCK = re.compile(r'^```(\w*)(?: title="(.+?)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", re.MULTILINE)
KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}
SETUP = """\
# Let the cells that begin with ! find this environment's lpmdp command, and print plain text.
import os
import sysconfig

os.environ["PATH"] = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
os.environ["TERM"] = "dumb"\
"""


def notebook(markdown: str) -> NotebookNode:
    """The page's prose and code as cells, without the outputs that the page shows."""
    cells = []
    position = 0
    for block in BLOCK.finditer(markdown):
        cells += prose_cells(markdown[position : block.start()])
        cells += map(new_code_cell, sources(*block.groups()))
        position = block.end()
    cells += prose_cells(markdown[position:])
    if any(cell.source.startswith("!lpmdp") for cell in cells):
        cells.insert(1, new_code_cell(SETUP))
    for number, cell in enumerate(cells):
        cell.id = f"cell-{number}"  # The default is random, and every build would differ.
    return new_notebook(cells=cells, metadata={"kernelspec": KERNEL})


def prose_cells(text: str) -> list[NotebookNode]:
    """A notebook is read away from the site, so it drops pictures and keeps only the text of links."""
    text = re.sub(r"<img [^>]*>|!\[[^]]*]\([^)]*\)", "", text)
    text = re.sub(r"\[([^]]*)]\([\w./-]+\.md(?:#[\w-]+)?\)", r"\1", text).strip()
    return [new_markdown_cell(text)] if text else []


def sources(kind: str, title: str | None, text: str) -> Iterator[str]:
    """The code cells of one fenced block."""
    if title:
        yield f"%%writefile {title}\n{text}"
    elif kind == "python":
        yield text.rstrip()
    elif kind == "pycon":
        yield from session_sources(text)
    else:
        for line in text.splitlines() if kind == "sh" else [line for line, _ in COMMAND.findall(text)]:
            yield f"!{line}"
            if plot := re.search(r"--plot (\S+\.png)", line):
                yield f'from IPython.display import Image\n\nImage("{plot[1]}")'


def session_sources(text: str) -> Iterator[str]:
    """A cell shows only its last value, so one ends at each statement that has output."""
    source = ""
    for example in doctest.DocTestParser().get_examples(text):
        source += example.source
        if example.want:
            yield source.rstrip()
            source = ""
    if source:
        yield source.rstrip()


def notebook_path(file: File) -> PurePosixPath | None:
    path = PurePosixPath(file.src_uri)
    return path.with_suffix(".ipynb") if path.match("tutorials/[0-9]*.md") else None


def on_files(files: Files, *, config: MkDocsConfig) -> Files:
    for file in files.documentation_pages():
        if path := notebook_path(file):
            content = nbformat.writes(notebook(file.content_string))
            files.append(File.generated(config, str(path), content=content))
    return files


def on_page_markdown(markdown: str, *, page: Page, **_: object) -> str:
    if path := notebook_path(page.file):
        title, body = markdown.split("\n", 1)
        link = f'<a class="notebook" href="{path.name}" download>Download this tutorial as a notebook</a>'
        return f"{title}\n\n{link}\n{body}"
    return markdown
