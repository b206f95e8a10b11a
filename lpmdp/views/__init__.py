"""Render the tables and charts of `lpmdp.presentation` for a terminal, matplotlib or a page."""
