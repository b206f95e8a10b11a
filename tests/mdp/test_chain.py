import networkx
import pytest

import lpmdp
from tests.support import backorder


def structure(*moves):
    return lpmdp.chain_structure(lpmdp.MDP.from_transitions([(a, b, b, 1, 0) for a, b in moves]))


@pytest.mark.parametrize(
    ("moves", "kind", "components", "transient"),
    [
        (["ab", "ba", "ca"], "unichain", [["a", "b"]], ["c"]),
        (["aa", "ab", "bb", "ba"], "communicating", [["a", "b"]], []),
        (["aa", "ab", "bb", "ba", "ca"], "weakly communicating", [["a", "b"]], ["c"]),
        (["aa", "ab", "bb"], "multichain", [["a"], ["b"]], []),
    ],
)
def test_classification(moves, kind, components, transient):
    found = structure(*moves)
    assert (found.kind, sorted(found.end_components), found.transient) == (kind, components, transient)


def test_a_large_model_is_proved_unichain():
    assert lpmdp.chain_structure(
        backorder((0.3, 1, 1, 9), (0.3, 1, 1, 5), lower=[-9, -9], upper=[4, 4])
    ).unichain


def test_the_graph():
    graph = lpmdp.chain_structure(lpmdp.load("maintenance")).graph()
    assert networkx.is_strongly_connected(graph)
    assert graph["0"]["1"]["wait"]["weight"] == 7 / 8
