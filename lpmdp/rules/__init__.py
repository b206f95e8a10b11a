"""Rules: the one type for a policy of the whole system, its sources, and the tuning of its levels."""
