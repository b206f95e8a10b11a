"""Dynamic programming: exact policy evaluation, policy iteration and value iteration."""
