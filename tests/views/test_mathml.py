import re
from html import unescape
from xml.etree import ElementTree

import pytest

from lpmdp.views.mathml import mathml


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("a - (b - c)", "a-(b-c)"),
        ("(a - b) - c", "a-b-c"),
        ("(a + b) * -c", "(a+b)*(-c)"),
        ("a * (b % c)", "a*(bmodc)"),
        ("(-a) ** 2", "(-a)2"),
        ("3 * (x == 0)", "3*[x=0]"),
        ("(a < b) == c", "[a<b]=c"),
        ("not (a or b) and c", "not(aorb)andc"),
        ("1 + (a if b else c if d else e)", "1+({aif bcif deotherwise)"),
        ("abs(x) + max(x, 0)", "|x|+max(x,0)"),
    ],
)
def test_brackets_keep_the_meaning(text, shown):
    tree = ElementTree.fromstring(mathml(text).replace("&nbsp;", " "))
    assert "".join(tree.itertext()).replace("\u2212", "-").replace("\u22c5", "*") == shown


@pytest.mark.parametrize("text", ["x == '<script>'", "<script>", "a.b('<script>')", "1" + " + 1" * 1200])
def test_text_stays_text(text):
    assert "<script" not in mathml(text)
    assert ("<script>" in unescape(re.sub("<[^>]*>", "", mathml(text)))) == ("<script>" in text)
