"""A policy and a bound for a declared model of any size. docs/planning.md has the methods."""
