"""The language of declared models: expressions, laws, events and periods. See docs/reference/models.md."""
