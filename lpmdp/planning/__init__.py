"""Plans: a policy and a proved bound where the optimum is out of reach."""
