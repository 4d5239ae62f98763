"""Bin centring: from each point to the centre of its cell."""
