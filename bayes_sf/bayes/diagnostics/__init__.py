"""Whether draws can be trusted: R-hat, ESS, BFMI and LOO."""
