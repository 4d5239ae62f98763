"""What follows from fitted values. Each is written once, for fits, posteriors and studies."""
