import json
import re
import shutil
import subprocess
from pathlib import Path
from urllib.parse import unquote

import pytest

NAME = '<img src=x onerror="document.title=1"><b>$x^{$'


@pytest.mark.parametrize(
    "name",
    [
        "backorder-4",
        "lost-sales-a1",
        "fluid-one-part",
        pytest.param("fluid-external-resource", marks=pytest.mark.slow),
        "puterman-multichain",
    ],
)
def test_a_report_for_every_kind_of_instance(cli, name):
    assert cli("report", name, "-o", "report.html", "--json").json["passed"]
    page = Path("report.html").read_text(encoding="utf-8")
    assert len(page.encode()) < 2_000_000
    assert page.count("<h2>") == 6
    assert page.count("<img") >= 3
    assert "All checks passed." in page
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)"', page))


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")
def test_the_page_in_a_browser(cli, tmp_path):
    product = {"name": NAME, "demand_rate": 0.3, "production_rate": 1, "holding_cost": 1, "backorder_cost": 9}
    Path("plant.json").write_text(json.dumps({"model": "backorder", "products": [product]}))
    assert cli("report", "plant.json", "-o", "report.html").status == 0
    probe = """<iframe src="report.html" width="1200"></iframe><pre></pre><script>
    onload = () => {
      const page = frames[0].document;
      document.querySelector("pre").textContent = encodeURIComponent(JSON.stringify({
        title: page.title,
        text: page.body.innerText,
        bold: page.querySelectorAll("b").length,
        images: [...page.images].map(image => image.naturalWidth),
        formulas: [...page.querySelectorAll("math")].map(formula => formula.getBoundingClientRect().height),
        overflow: page.documentElement.scrollWidth > 1200,
      }));
    };</script>"""
    Path("probe.html").write_text(probe)
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--allow-file-access-from-files", "--dump-dom"]
    flags += [
        "--disable-background-networking",
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={tmp_path}/profile",
    ]
    dom = subprocess.run(
        ["chromium", *flags, (tmp_path / "probe.html").as_uri()], capture_output=True, text=True, timeout=90
    )
    seen = json.loads(unquote(re.search("<pre>(.*?)</pre>", dom.stdout)[1]))
    assert (seen["title"], seen["bold"], seen["overflow"]) == ("plant", 0, False)
    assert NAME in seen["text"]
    assert len(seen["images"]) == 4
    assert min(seen["images"]) > 500
    assert min(seen["formulas"]) > 25
