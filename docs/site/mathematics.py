"""A MkDocs hook that sets `$...$` and `$$...$$` as MathML, so that a reader needs no script."""

import html
import re

from math_core import LatexError, LatexToMathML
from mkdocs.exceptions import PluginError
from mkdocs.structure.pages import Page

# pymdownx.arithmatex finds the formulas, and keeps Markdown's own rules out of them.
FORMULA = re.compile(r'<(span|div) class="arithmatex">(.*?)</\1>', re.DOTALL)
CONVERTER = LatexToMathML()


def typeset(content: str) -> str:
    def formula(match: re.Match[str]) -> str:
        tag, latex = match.groups()
        mathml = CONVERTER.convert_with_local_state(html.unescape(latex), displaystyle=tag == "div")
        return f'<{tag} class="arithmatex">{mathml}</{tag}>'

    return FORMULA.sub(formula, content)


def on_page_content(content: str, *, page: Page, **_: object) -> str:
    try:
        return typeset(content)
    except LatexError as error:
        raise PluginError(f"{page.file.src_uri} has a formula that cannot be set.\n{error}") from None
