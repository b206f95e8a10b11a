import pytest

import lpmdp

HEADER = "state,action,next_state,probability,cost\n"
CLEAN = HEADER + "né,wait,né,0.75,0\nné,wait,old,0.25,0\nold,fix,né,1,1250.5\n"


def load(tmp_path, text, encoding="utf-8", name="model.csv"):
    (tmp_path / name).write_bytes(text.encode(encoding))
    return lpmdp.load(tmp_path / name)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *((CLEAN, encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        (CLEAN.replace(",", ";").replace(".", ","), "utf-8"),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-8"),
        ("sep=;\n" + CLEAN.replace(",", ";").replace("1250.5", "1.250,5"), "utf-8"),
        ("My plant,,,,\n\n" + CLEAN.replace("\n", "\n,,,,\n"), "utf-8"),
        (CLEAN.replace(HEADER, " State ,ACTION,Next State,Probability, Cost\n"), "utf-8"),
        (CLEAN.replace("0.75", "3/4").replace("0.25", "25%").replace("1250.5", '"1,250.5"'), "utf-8"),
        (CLEAN.replace("\n", ",a remark\n"), "utf-8"),
    ],
)
def test_files_as_people_save_them(tmp_path, text, encoding):
    solution = lpmdp.solve(load(tmp_path, text, encoding), method="pi")
    assert abs(solution.cost - 250.1) < 1e-10
    assert dict(solution.policy) == {"né": "wait", "old": "fix"}


def test_a_sum_off_by_rounding_is_accepted(tmp_path):
    assert lpmdp.solve(load(tmp_path, HEADER + "a,go,a,1.0000000000000002,0\n")).cost == 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("0.75", "0.65"), "line 2: state 'né', action 'wait': the probabilities sum to 0.9"),
        (CLEAN.replace("1250.5", "NaN"), "line 4: state 'old', action 'fix': cost must be a finite number"),
        (
            CLEAN.replace("probability", "rate").replace("0.25", "-2"),
            "line 3: state 'né', action 'wait': rate must not be neg",
        ),
        (
            CLEAN.replace("wait,old", "wait,odd"),
            "line 3: state 'né', action 'wait': the next state 'odd' has no actions",
        ),
        (
            CLEAN.replace("1250.5", '"1,250"').replace("0.75", "3/4").replace("0.25", "1/4"),
            "line 4: cost '1,250' could have a decimal",
        ),
        (CLEAN.replace("1250.5", "1250,5"), "line 4 has 6 cells"),
        (CLEAN.replace("1250.5", ""), "line 4: cost must be a number"),
        (CLEAN.replace("probability", "probabilty"), "Did you mean 'probability'"),
        (
            "state,action,next_state,rate,cost_rate\na,x,a,1,1\na,x,a,1,2\n",
            "line 3.*cost_rate is 2 here and 1",
        ),
        (HEADER, "no transitions"),
        ("", "No header row"),
    ],
)
def test_bad_tables_are_named(tmp_path, text, message):
    with pytest.raises(lpmdp.InputError, match=message):
        load(tmp_path, text)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.toml", 'model = "backorder', "not valid TOML"),
        ("a.toml", 'model = "backorders"', "Did you mean 'backorder'"),
        ("a.toml", 'model = "backorder"\nformat = 2', "A newer lpmdp"),
        ("a.json", '{"model": "fluid", "model": "fluid"}', "given twice"),
        ("a.json", "[" * 100_000, "not valid JSON|'model' is missing"),
        ("a.toml", "#" * 1_000_001, "the limit for its kind"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_instance_files_are_named(tmp_path, name, text, message):
    with pytest.raises(lpmdp.InputError, match=f"{name}: .*({message})"):
        load(tmp_path, text, name=name)


def test_a_spreadsheet_of_products(tmp_path):
    text = (
        "Plant 4\nProduct;Demand rate;Production rate;Holding cost;Backorder "
        "cost;Note\n1;0,4;1;1;50;x\n2;0,4;1;1;5;\n"
    )
    assert load(tmp_path, text, "cp1252") == lpmdp.load("backorder-2")
    with pytest.raises(lpmdp.InputError, match="needs one column holding_cost"):
        load(tmp_path, text.replace("Holding", "Storage"))
    with pytest.raises(lpmdp.InputError, match="line 5: 'Total' looks like a total"):
        load(tmp_path, text + "Total;0,1;2;2;55;\n")
