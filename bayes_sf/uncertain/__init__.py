"""Numbers with their uncertainty: `Linear` for a fit, and `Draws` for a posterior.

Whatever follows from fitted values is one JAX function, which `Uncertain.map` carries either form
through. Errors, covariances, budgets and intervals come from here alone.
"""
