"""In a real process, where a logger or C code can reach standard output, --json prints one strict object."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from typer.main import get_command

import lpmdp
from lpmdp.cli.main import app

COMMANDS = [
    "export maintenance -o model.lp",
    "export puterman-multichain -o model.mps",
    "solve maintenance --explain",
    "solve maintenance --solver-option output_flag=true",
    "solve maintenance --method lp --time-limit 1e-9",
    "solve no-such-file.toml",
    *["solve maintenance --solver cbc"] * bool(shutil.which("cbc")),
    "check maintenance --solver highs-simplex",
    "report maintenance -o page.html",
    "plan backorder-one-product --effort 0.01",
    "solve maintenance --policy policy.csv",
    "evaluate maintenance --policy policy.csv",
    "compare backorder-one-product",
    "simulate maintenance --horizon 1000",
    "frontier maintenance cost --at-least 1800,1e9",
    "sensitivity maintenance",
    "certify maintenance -o proof.json",
    "verify proof.json",
    "generate -o suite --system backorder --size 1 --load 0.3 --workers 1",
    "bench maintenance -o runs.csv --workers 1",
    "score suite --rule fcfs",
    "sweep maintenance --vary discount_factor=0.9 -o out.csv --workers 1",
    "reproduce no-such-paper",
    "instances",
]
# One process runs them all, to pay for the imports once. A NUL byte ends each command's output.
PROGRAM = """
import contextlib, ctypes, sys
from lpmdp.cli.main import main

for command in sys.argv[1:]:
    sys.argv[1:] = [*command.split(), "--json"]
    with contextlib.suppress(SystemExit):
        main()
    with contextlib.suppress(OSError, TypeError):
        ctypes.CDLL(None).fflush(None)
    print(end="\\0", flush=True)
"""


@pytest.mark.slow
def test_every_command_prints_one_strict_object(tmp_path):
    assert {command.split()[0] for command in COMMANDS} == set(get_command(app).commands)
    environment = {**os.environ, "PYTHONPATH": str(Path(lpmdp.__file__).parents[1])}
    command = [sys.executable, "-c", PROGRAM, *COMMANDS]
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    *outputs, rest = run.stdout.split("\0")
    assert rest == ""
    for command, output in zip(COMMANDS, outputs, strict=True):
        found = json.loads(output, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))
        assert ("error" in found) == ("no-such" in command), (command, found)
