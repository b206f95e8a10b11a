import json
import os
from dataclasses import dataclass
from functools import cache

import pytest
from hypothesis import HealthCheck, settings
from typer.testing import CliRunner

import lpmdp
from lpmdp.cli.main import app

os.environ["MPLBACKEND"] = "agg"
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run a command in an empty folder. Any exception but an exit fails the test."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        result = CliRunner().invoke(app, [str(a) for a in arguments], catch_exceptions=False)
        return Outcome(result.exit_code, result.stdout, result.stderr)

    return run


@pytest.fixture(scope="session")
def solved():
    """A shipped instance's default solution, computed once."""
    return cache(lambda name: lpmdp.solve(lpmdp.load(name)))
