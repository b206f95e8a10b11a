"""Any finite MDP that a user brings: from labelled transitions, from arrays, or by exploring a function."""
