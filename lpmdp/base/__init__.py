"""What every system builds on: the interface that the generic tools call, parameters and readings."""
