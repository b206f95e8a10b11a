"""Agents: environments to train them in, and what they have learned as a rule."""
