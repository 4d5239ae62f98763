"""Which points are solved together."""
