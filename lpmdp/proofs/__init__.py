"""Certificates: finding the vectors that `lpmdp.verifier` checks, and storing them."""
