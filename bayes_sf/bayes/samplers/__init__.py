"""From a model to its draws: exact, by NUTS, or by eliminating what is linear."""
