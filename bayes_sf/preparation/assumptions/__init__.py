"""Which process is meant, and which of its functions are extracted or assumed."""
