"""From arrays, which have no names, to the record of each command."""
