"""Policies from outside: environments to learn them in, and their exact cost and gap."""
