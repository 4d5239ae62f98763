"""A record's numbers as rounded text."""
