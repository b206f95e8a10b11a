"""A policy and a bound for a declared model of any size. docs/reference/planning.md has the methods."""
