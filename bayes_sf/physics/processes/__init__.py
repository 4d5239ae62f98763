"""The processes, one in each file: a measured value as coefficients times named functions."""
