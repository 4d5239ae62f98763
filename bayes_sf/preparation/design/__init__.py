"""From a plan of runs to what it would measure."""
