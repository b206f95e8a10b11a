"""What holds on the whole state space of a declared model, read from its declaration.

The cells themselves are the verifier's, so that whatever is proved here rests on exact arithmetic.
"""
