"""Columns of dates and times: the ways to read one, and the choice among them."""
