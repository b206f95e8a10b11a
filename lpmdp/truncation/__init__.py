"""Solve any dynamics on the states that matter, and estimate what the others would change.

docs/truncation.md has the method. One round goes through these files:

    expansion.py   the pairs and moves of a set of states, some of which lead outside
    edge.py        a finite MDP, in which those moves come back at a price (prices.py)
    audit.py       after a solve: how much the edge may matter, and where
    growth.py      the states to add

first.py gives the first set, and truncation.py decides when to stop.
"""
