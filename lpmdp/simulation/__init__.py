"""Simulation. sampling.py has the intervals that every simulator gives, and chains.py runs a table.

The other files run a declaration itself. They use no truncation and no matrix, and so check the builder.

    program.py       a model's expressions, as instructions on a row of numbers
    interpreter.py   the compiled loop that carries them out, with random numbers from draws.py
    native.py        the same instructions as machine code, for long simulations
    greedy.py        the instructions of a learned rule
    kernel.py        the compiled loop over decisions and events
    replications.py  independent runs side by side
    estimates.py     how long to run, and what is observed under each criterion
    trials.py        many settings of a rule's levels on common random numbers; evolution.py searches them

No code is generated from a user's text, so one cached kernel serves every model.
"""
