"""The language in which users declare a model: expressions, laws, events and periods. See docs/reference/models.md."""
