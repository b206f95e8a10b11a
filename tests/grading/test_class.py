"""What a teacher is told of a class: who handed in, what is wrong with a file, and which states are wrong."""

import csv
import re
from pathlib import Path

import openpyxl
import pytest

import lpmdp

BEST = "0,wait\n1,wait\n2,overhaul\n3,replace\n"


def graded(cli, model, text, *flags):
    Path("policy.csv").write_text(text)
    return cli("evaluate", model, "--policy", "policy.csv", "--json", *flags).json


def test_the_variants_with_no_file_or_two_are_listed_and_none_is_suggested(cli):
    ranges = {"cost[2, overhaul]": (3000, 4000)}
    lpmdp.generate("class", model=lpmdp.load("maintenance"), ranges=ranges, count=4, workers=1)
    Path("in").mkdir()
    for name in ("ada-001.csv", "cy_003.csv", "cy_003 (1).csv", "gus hw2.csv", "jo-013.csv", "Thumbs.db"):
        Path("in", name).write_text("state,action\n" + BEST)
    Path("in/ivy-004.csv").touch()
    command = ("evaluate", "class", "--policy", "in", "in/ada-001.csv")
    result = cli(*command, "--json", "-o", "marks.csv").json
    assert result["missing_instances"] == ["002-variant"]
    assert result["repeated_instances"] == {"003-variant": ["in/cy_003 (1).csv", "in/cy_003.csv"]}
    gus, ivy, jo = (record["error"] for record in result["policies"][3:])
    assert ("empty" in ivy, "no instance 013" in jo) == (True, True)
    assert not re.search(r"00\d", gus + jo)
    with Path("marks.csv").open() as file:
        rows = [(row["wrong_states"], row["files_for_instance"]) for row in csv.DictReader(file)]
    assert rows == [("0", "1"), ("0", "2"), ("0", "2"), ("", ""), ("", "1"), ("", "")]
    assert "No file for 002-variant.\n2 files for 003-variant: " in cli(*command).out


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Condition,Decision\n" + BEST, "The headings 'Condition', 'Decision' are unknown"),
        ("My answer\n\nCondition;Decision\n0;wait\n", "The headings 'Condition', 'Decision' are unknown"),
        ("state,acton,value\n0,wait,1\n", "The heading 'acton' is unknown, and the column action is missing"),
        ("state\n0\n", "The column action is missing"),
        (BEST, "no header above the row '0', 'wait'"),
        ("state action\n0 wait\n", "Separate them with commas"),
        ("state,action,next_state\n1,wait,1\n1,replace,0\n", "table of transitions"),
    ],
)
def test_a_bad_header_is_given_its_own_cause(cli, text, cause):
    error = graded(cli, "maintenance", text)["error"]
    assert cause in error
    assert "base_stock" not in error


def test_so_is_that_of_a_workbook(cli):
    book = openpyxl.Workbook()
    for row in [("My answer",), ("s", "a"), (0, "wait")]:
        book.active.append(row)
    book.save("policy.xlsx")
    assert "headings 's', 'a' are unknown" in cli("evaluate", "maintenance", "--policy", "policy.xlsx").err


def test_a_state_that_is_never_visited_is_wrong_too_and_a_tie_is_not(cli):
    rows = ["a,stay,a,1,1", "a,same,a,1,1", "a,go,b,1,2", "b,back,a,1,2", "b,dear,a,1,2.001"]
    Path("model.csv").write_text("\n".join(["state,action,next_state,probability,cost", *rows]))
    for flags in ((), ("--discount-factor", 0.9)):
        for choice, count in (("same,back", 0), ("stay,dear", 1), ("go,dear", 2)):
            text = "state,action\na,{}\nb,{}\n".format(*choice.split(","))
            assert graded(cli, "model.csv", text, *flags)["wrong_states"] == count


def test_a_row_without_a_stage_is_judged_at_each(cli):
    # With one week left, waiting is cheaper than an overhaul. With two, it is not.
    assert graded(cli, "maintenance", "state,action\n" + BEST, "--stages", 2)["wrong_states"] == 1


def test_a_threshold_is_wrong_between_its_level_and_the_best(cli):
    for level in (3, 6, 8):
        rows = "".join(f"{jobs},{'open' if jobs < level else 'shut'}\n" for jobs in range(12))
        assert graded(cli, "admission", "jobs,door\n" + rows)["wrong_states"] == abs(level - 6)


def test_an_unstable_policy_has_its_wrong_rows_counted(cli):
    result = graded(cli, "backorder-one-product", "x1,action\n0,idle\n1,idle\n2,1\n")
    assert (result["cost"], result["wrong_states"]) == (None, 2)


def test_a_multichain_model_counts_a_worse_gain_and_a_worse_loop(cli):
    for first, second, count in (("stay", "move", 0), ("stay", "stay", 1), ("move", "stay", 2)):
        text = f"state,action\ns1,{first}\ns2,{second}\ns3,stay\n"
        assert graded(cli, "puterman-multichain", text)["wrong_states"] == count
