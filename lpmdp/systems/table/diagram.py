"""A small table as a transition diagram, with the policy's actions marked."""

from collections.abc import Iterator

from lpmdp.base.charts import Decision
from lpmdp.mdp.model import row_entries
from lpmdp.mdp.policy import Policy
from lpmdp.mdp.states import Floats
from lpmdp.presentation import Arrow, Chart, Diagram, Node, show

STATES, ARROWS = 10, 20
"""The most states in a diagram, and arrows on each side of them."""


def _arrows(policy: Policy, is_timed: bool) -> Iterator[Arrow]:
    mdp, taken = policy.mdp, set(policy.selection.indices.tolist())
    for pair, state in enumerate(mdp.owners.tolist()):
        if mdp.ended[state]:
            continue
        moves = dict(row_entries(mdp.matrix, pair))
        # Staying is not stored. Only in discrete time does it have a probability.
        stays = 1 - sum(moves.values()) if mdp.time == "discrete" else float(not moves)
        moves |= {state: stays} if stays > 1e-12 else {}
        has_figures = is_timed and (len(moves) > 1 if mdp.time == "discrete" else state not in moves)
        # The action that a state always takes is written in its box.
        is_boxed = pair in taken and not policy.randomises[state]
        name = [] if is_boxed else [show(mdp.action_labels[mdp.actions[pair]])]
        for target, size in moves.items():
            yield Arrow(state, target, ": ".join(name + [f"{size:.3g}"] * has_figures), pair in taken)


def diagram(policy: Policy, values: Floats, value_name: str, is_timed: bool) -> Chart | None:
    """None if it would be too crowded. The arrows have their probabilities or rates if it `is_timed`."""
    mdp = policy.mdp
    if mdp.size > STATES:
        return None
    arrows = list(_arrows(policy, is_timed))
    chosen = [arrow for arrow in arrows if arrow.is_chosen]
    if len(chosen) > ARROWS:
        return None
    nodes, decision = [], Decision.of(policy)
    for state, (label, value) in enumerate(zip(mdp.states, values.tolist(), strict=True)):
        randomises = state in decision.shares
        actions = decision.mixture(state) if randomises else [decision.said(decision.codes[state])]
        nodes.append(Node(show(label), [] if mdp.ended[state] else actions, _rounded(value), randomises))
    note = f"Boxes: state, action, {value_name}."
    if is_timed:
        note += f" Arrows: {'probabilities' if mdp.time == 'discrete' else 'rates'}."
    if len(arrows) - len(chosen) > ARROWS:
        arrows, note = chosen, f"{note} The other actions are too many to draw."
    return Chart("Policy", "state", "transitions", diagram=Diagram(nodes, arrows), note=note)


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else show(value, 4)
