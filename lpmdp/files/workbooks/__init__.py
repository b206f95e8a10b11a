"""Workbooks: their sheets as rows of text, and models that are laid out as matrices."""
