"""Reports as tables, JSON and figures."""
