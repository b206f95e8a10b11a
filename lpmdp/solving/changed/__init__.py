"""Solve a model's LP after a user has changed it, or has restricted its policy."""
