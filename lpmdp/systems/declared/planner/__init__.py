"""A policy and a bound for a declared model of any size. docs/reference/plans.md has the methods."""
