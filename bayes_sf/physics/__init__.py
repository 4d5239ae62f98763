"""Kinematics, and each process as a vector of coefficients on named structure functions."""
