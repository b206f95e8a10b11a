"""For many products: the search for a priority list, and a proved bound on every policy."""
