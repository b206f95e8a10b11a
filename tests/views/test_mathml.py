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


def flat(element):
    """The text, with what is set below in braces."""
    parts = [flat(child) for child in element]
    if element.tag in ("msub", "munder"):
        return f"{parts[0]}_{{{parts[1]}}}"
    return (element.text or "") + "".join(parts)


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("sum(h[p] * x[p] for p in s)", "Σ_{p∈s}h_{p}*x_{p}"),
        ("sum([x[p] + 1 for p in s]) + 1", "Σ_{p∈s}(x_{p}+1)+1"),
        ("sum(x[p] for p in s) * 2", "(Σ_{p∈s}x_{p})*2"),
        ("sum(x[p] > 0 for p in s)", "Σ_{p∈s}[x_{p}>0]"),
        ("sum(x[i, j] for i in s for j in t if i < j)", "Σ_{i∈s,j∈t,i<j}x_{i,j}"),
        ("any(x[p] > 0 for p in s) and y", "(∃_{p∈s}x_{p}>0)andy"),
        ("all(x[p] or y for p in s)", "∀_{p∈s}(x_{p}ory)"),
        ("argmax(x[k] for k in range(3))", "arg max_{k∈range(3)}x_{k}"),
        ("min((x[p] for p in s), default=0)", "(min_{p∈s}x_{p},default=0)"),
        ("empirical([k + 1 for k in s])", "empirical((k+1:k∈s))"),
        ("x[i][after[j]]", "x_{i,after_{j}}"),
        ("gamma(mean=2, sd=s[p])", "gamma(mean=2,sd=s_{p})"),
    ],
)
def test_indices_go_below(text, shown):
    found = flat(ElementTree.fromstring(mathml(text)))
    assert found.replace("\u22c5", "*").replace("\u2211", "Σ") == shown


def test_a_label_in_a_generator_stays_text():
    assert "<script" not in mathml("sum(x['<script>'] for p in ['<script>'] if p != '<script>')")
