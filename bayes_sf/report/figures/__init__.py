"""Matplotlib figures. Each function draws into the empty figure that it is given."""
