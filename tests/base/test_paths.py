import pytest
from pydantic import Field

import lpmdp
from lpmdp.analysis.prices import Sensitivity
from lpmdp.base.paths import assign, by_path, flatten, spellings

FIELDS = {
    "model": "events",
    "parameters": {"arrival": 1.0, "rates": [2.0, 3.0], "routes": [[4.0, 5.0]]},
    "products": [{"name": "A", "cost": 6.0}],
}


@pytest.mark.parametrize(
    ("path", "old"),
    [
        ("arrival", 1),
        ("parameters.arrival", 1),
        ("rates[0]", 2),
        ("rates.1", 2),
        ("parameters.rates[1]", 3),
        ("routes[0][1]", 5),
        ("products.A.cost", 6),
    ],
)
def test_each_spelling_changes_one_value(path, old):
    assert dict(flatten(assign(FIELDS, {path: 9}))) == {k: 9 if v == old else v for k, v in flatten(FIELDS)}
    assert path in spellings(FIELDS)


def test_parameters_are_listed_by_their_bare_names():
    assert list(by_path(FIELDS))[:4] == ["arrival", "rates.1", "rates.2", "routes.1.1"]
    slopes = Sensitivity(1, by_path(FIELDS), by_path(FIELDS))
    assert [slopes[path] for path in ("parameters.arrival", "rates[1]", "rates.1")] == [1, 3, 2]


@pytest.mark.parametrize("path", ["arival", "parameters.arival", "rates[2]", "rates.0", "products[1].cost"])
def test_a_wrong_path_declares_nothing(path):
    with pytest.raises(lpmdp.InputError, match=r"no parameter .*Did you mean"):
        assign(FIELDS, {path: 9}, ["discount_rate"])


class Declared(lpmdp.Backorder):
    values: dict[str, float | list[float]] = Field(alias="parameters")


def test_a_model_with_parameters_of_its_own():
    model = Declared.from_dict(lpmdp.load("backorder-4").to_dict() | {"parameters": {"a": 1, "b": [2, 3]}})
    changed = model.with_parameters({"a": 4, "b[1]": 5, "discount_rate": 0.1})
    assert changed.parameters() == model.parameters() | {"a": 4, "b.2": 5, "discount_rate": 0.1}
