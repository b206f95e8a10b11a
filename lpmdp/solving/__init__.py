"""From a model to a checked result: the choice of states and of method, and what users get back."""
