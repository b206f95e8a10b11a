"""Simulate a declaration itself. No truncation and no matrix is used, so this checks the builder.

    program.py      a model's expressions, as instructions on a row of numbers
    interpreter.py  the compiled loop that carries them out, with draws from sampling.py
    kernel.py       the compiled loop over decisions and events
    lanes.py        independent runs side by side, with memo.py for a rule that is not an expression
    estimates.py    how long to run, and what is observed under each criterion

No code is generated from a user's text, so one cached kernel serves every model.
"""
