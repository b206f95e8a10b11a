"""Plans for many products on one machine: a tuned priority list, and a bound on every policy."""
