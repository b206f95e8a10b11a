"""The finite MDP, its policies and chain structure, and the Bellman bracket that checks every answer."""
