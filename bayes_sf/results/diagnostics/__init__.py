"""The warnings of a fit and of a posterior."""
