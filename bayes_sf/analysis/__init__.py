"""From Measurements, a process and cells to a Problem, and from its solution to labelled tables."""
