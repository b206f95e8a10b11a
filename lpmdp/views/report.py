"""One self-contained HTML page about a model. It runs no script and fetches nothing."""

from base64 import b64encode
from collections.abc import Sequence
from html import escape
from io import BytesIO

from lpmdp import __version__
from lpmdp.presentation import Chart, Section
from lpmdp.views.html import fragment
from lpmdp.views.plots import save, size

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 68rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h2 { border-bottom: 1px solid #ccc; margin-top: 2.5rem; }
nav a { margin-right: 1.2rem; color: #0072b2; white-space: nowrap; }
table { border-collapse: collapse; margin: 1rem 0; display: block; overflow-x: auto; font-size: 0.9rem;
        font-variant-numeric: tabular-nums; }
caption { text-align: left; font-weight: 600; white-space: nowrap; }
th, td { padding: 0.2rem 0.7rem; text-align: right; border-bottom: 1px solid #e3e3e3; }
th:first-child, td:first-child { text-align: left; padding-left: 0; }
img { max-width: 100%; vertical-align: top; }
math { display: block math; font-size: 1.15rem; margin: 0.6rem 0 0.6rem 1.5rem; width: fit-content; }
td math { display: inline math; font-size: 1.05rem; margin: 0.15rem 0; }
table:has(math) :is(th, td), mtd { text-align: left; }
mtd { padding: 0.1em 0.4em; }
.name { font-style: italic; }
.failed { border-left: 4px solid #d55e00; padding-left: 1rem; }
"""
PIXELS = 110
"""To an inch of a chart."""
ENDINGS = {
    "total": " Under total cost &alpha; is 0, and h is 0 in the states that have ended.",
    "stages": " Each stage has its own copy of the states, and the last copy pays the terminal cost. "
    "Without a discount &alpha; is 0.",
}


def _listed(names: Sequence[str]) -> str:
    return "<mo>,</mo>".join(f"<mi>{name}</mi>" for name in names)


def _call(name: str, *arguments: str) -> str:
    return f'<mi>{name}</mi><mo stretchy="false">(</mo>{_listed(arguments)}<mo stretchy="false">)</mo>'


def _sum(*over: str) -> str:
    return f"<munder><mo>&sum;</mo><mrow>{_listed(over)}</mrow></munder>"


def _line(label: str, body: str, scope: str = "") -> str:
    gap = '<mspace width="1.2em"></mspace>'
    return f'<math display="block"><mtext>{label}</mtext>{gap}{body}{gap}<mtext>{scope}</mtext></math>'


def _program(kind: str) -> str:
    """The occupation-measure LP, and the optimality equation that its duals solve, in MathML."""

    def net_outflow(x: str) -> str:
        out = f"{_sum('a', 'j')}{_call('q', 's', 'a', 'j')}{_call(x, 's', 'a')}"
        return f"{out}<mo>&minus;</mo>{_sum('i', 'a')}{_call('q', 'i', 'a', 's')}{_call(x, 'i', 'a')}"

    x, equals, every = _call("x", "s", "a"), "<mo>=</mo>", "for each state s"
    has_gain = kind in ("average", "multichain")
    every += " that has not ended" if kind in ("total", "stages") else ""
    lines = [_line("minimise", f"{_sum('s', 'a')}{_call('c', 's', 'a')}{x}", "over x &ge; 0")]
    if not has_gain:
        lines.append(
            _line(
                "balance",
                f"<mi>&alpha;</mi>{_sum('a')}{x}<mo>+</mo>{net_outflow('x')}{equals}{_call('w', 's')}",
                every,
            )
        )
        note = (
            "This is the textbook form, in which w is the chance of starting in each state, and &alpha; is "
            "the discount rate. lpmdp's LP method solves the all-states form, in which w is 1 in every "
            "state, so that every dual is determined."
        )
        note += ENDINGS.get(kind, "")
    else:
        lines.append(_line("balance", f"{net_outflow('x')}{equals}<mn>0</mn>", every))
        total = (
            f"{_sum('a')}{x}<mo>+</mo>{net_outflow('y')}" if kind == "multichain" else f"{_sum('s', 'a')}{x}"
        )
        lines.append(_line("mass", f"{total}{equals}<mn>1</mn>", every if kind == "multichain" else ""))
        note = (
            "This is the multichain form. y &ge; 0 is the time spent before the chain settles, and g has an "
            "entry for each state."
            if kind == "multichain"
            else "This is the textbook form. lpmdp's LP method solves the all-states form, which injects "
            "flow at every state so that every dual is determined."
        )
    change = f"<mo>[</mo>{_call('h', 'j')}<mo>&minus;</mo>{_call('h', 's')}<mo>]</mo>"
    left = f"<mi>&alpha;</mi>{_call('h', 's')}" if not has_gain else "<mi>g</mi>"
    best = f"<munder><mo>min</mo><mi>a</mi></munder>{_call('c', 's', 'a')}"
    best += f"<mo>+</mo>{_sum('j')}{_call('q', 's', 'a', 'j')}{change}"
    return (
        "<p>x(s, a) is the time spent in state s taking action a, c its cost rate "
        "(a reward counts as a negative "
        f"cost), and q(s, a, j) the rate from there to state j. {note}</p>{''.join(lines)}"
        f"<p>The duals solve the optimality equation, whose minimisers are the "
        f"policy:</p>{_line('', left + equals + best)}"
    )


def _image(chart: Chart) -> str:
    save([chart], buffer := BytesIO(), format="png", metadata={"Software": None})
    against = "a transition diagram" if chart.diagram else f"{chart.y_label} against {chart.x_label}"
    source = f"data:image/png;base64,{b64encode(buffer.getvalue()).decode()}"
    description = escape(f"{chart.title}: {against}")
    return f'<img alt="{description}" width="{PIXELS * size(chart)[0]:.0f}" src="{source}">'


def page(title: str, sections: Sequence[Section]) -> str:
    """The whole page, with its charts embedded."""
    links = "".join(f'<a href="#part-{k}">{escape(section.title)}</a> ' for k, section in enumerate(sections))
    body = "\n".join(
        f'<section id="part-{k}" class="{"failed" if section.failed else ""}">'
        f"<h2>{escape(section.title)}</h2>\n"
        f"{_program(section.program) if section.program else ''}{fragment(section.blocks)}\n"
        f"{''.join(map(_image, section.charts))}</section>"
        for k, section in enumerate(sections)
    )
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{escape(title)}</title><style>{STYLE}</style></head>
<body><h1>{escape(title)}</h1><nav>{links}</nav>
<main>{body}</main>
<footer><p>Computed by lpmdp {__version__}.</p></footer></body></html>
"""
