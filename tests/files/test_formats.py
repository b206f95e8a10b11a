import gzip

import numpy as np
import pytest
from scipy.io import savemat

import lpmdp
from lpmdp.files.instances import locate

TOML = locate("backorder-4").read_text()
CSV = "state,action,next_state,probability,cost\na,go,a,1,3\n"
PRISM = "mdp\nmodule m\n x : [0..1];\n [] true -> (x'=0);\nendmodule\n"


def load(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return lpmdp.load(path)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.nm", PRISM, "PRISM model.*storm --prism"),
        ("a.txt", PRISM, "PRISM model"),
        ("a.mdp", PRISM, "PRISM model"),
        ("a.json", '{"jani-version": 1, "type": "mdp"}', "JANI model.*storm --jani"),
        ("a.tra", "2 2 2\n0 0 1 1\n1 0 0 1\n", "explicit format.*CSV table"),
        ("a.MDP", "discount: 0.9\nvalues: cost\n", "Cassandra.*CSV table"),
        ("a.pomdp", "# state, action, next state, probability\nvalues: reward\n", "Cassandra"),
        ("a.yaml", "model: backorder\n", "YAML.*TOML"),
        ("a.toml", "model: backorder\n", "YAML"),
        ("a.py", 'import lpmdp\nmodel = "backorder-2"\n', "Python code"),
        ("a.xls", b"\xd0\xcf\x11\xe0" + bytes(600), r"old \.xls.*Save it as \.xlsx"),
        ("a.xlsx", b"\xd0\xcf\x11\xe0" + bytes(600), "password"),
        ("a.ods", b"PK\x03\x04" + bytes(60), "OpenDocument"),
        ("a.csv.gz", gzip.compress(CSV.encode()), "Unpack"),
        ("a.mps", "NAME a\n" + "*\n" * 600_000, "MPS"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_known_format_is_named(tmp_path, name, content, message):
    with pytest.raises(lpmdp.InputError, match=f"{name}: This is .*{message}"):
        load(tmp_path / name, content)


def test_files_that_programs_wrote(tmp_path):
    savemat(tmp_path / "a.mat", {"P": np.eye(2)})
    for suffix in ("lp", "mps", "npz"):
        lpmdp.export(lpmdp.load("maintenance"), tmp_path / f"a.{suffix}")
    for suffix, message in {"mat": "loadmat", "lp": "LP format", "mps": "MPS", "npz": r"numpy\.load"}.items():
        with pytest.raises(lpmdp.InputError, match=message):
            lpmdp.load(tmp_path / f"a.{suffix}")


def test_what_a_file_holds_counts_for_more_than_its_name(tmp_path):
    for name in ("a.txt", "a.mdp", "a"):
        assert load(tmp_path / name, TOML) == lpmdp.load("backorder-4")
    for name in ("a.dat", "a.xls", "a.toml"):
        assert load(tmp_path / name, CSV).finite.cost.tolist() == [3]
    assert load(tmp_path / "a.dat", "mdp\ns\ta\ts'\tp\tc\n0\t0\t0\t1\t3\n").finite.cost.tolist() == [3]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.toml", f"```toml\n{TOML}```\n", "Line 1 is a code fence"),
        ("a.toml", 'model =\u00a0"fluid"', "Line 1 has a no-break space"),
        ("a.toml", 'model = "fluid"\n\u00a0\u00a0total = true', "Line 2 has a no-break space"),
        ("a.toml", "model = \u201cfluid\u201d", "quotation mark .* a straight double quote"),
        ("a.toml", 'model = "fluid"\ndiscount_rate = 0,1', "Line 2 has a decimal comma"),
        ("a.toml", 'model = "fluid"\ndiscount_rate = 1/10', "a fraction"),
        ("a.toml", 'model = "fluid"\ndiscount_rate = .1', "a digit on each side"),
        ("a.toml", 'model = "fluid"\ndiscount_rate = 0.1 per day', "Delete any unit"),
        ("a.toml", 'model = "fluid"\ntotal = True', "lower case"),
        ("a.toml", 'model = "fluid"\nmodel = "fluid"\n', "repeats a key"),
        ("a.json", '{"model": "fluid",\n}', "comma"),
        ("a.json", "", "empty"),
        ("a.csv", f"```csv\n{CSV}```\n", "line 4 is a code fence"),
        ("a.csv", CSV.replace("cost\n", "cost\n,,,1/h,EUR\n"), "line 2 looks like a row of units"),
        ("a.csv", CSV + "Source: the log\n", "line 3: action is empty. If the row is a remark"),
        ("a.csv", CSV + "Total,,,1,3\n", "If the row is a total"),
    ],
    ids=lambda value: value[-12:],
)
def test_a_slip_is_named(tmp_path, name, text, message):
    with pytest.raises(lpmdp.InputError, match=message):
        load(tmp_path / name, text)
