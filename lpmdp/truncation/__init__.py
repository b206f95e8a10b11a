"""Choose the states to solve, and estimate what the others would change.

base.py says what a truncation is. The other files give one to any dynamics, by the method of
docs/mathematics/truncation.md. One round goes through:

    expansion.py   the pairs and moves of a set of states, some of which lead outside
    edge.py        a finite MDP, in which those moves come back at a price (prices.py)
    audit.py       after a solve: how much the edge may matter, and where
    growth.py      the states to add

first.py gives the first set, and likely.py decides when to stop.
"""
