"""Results as files, and the functions that they keep without code."""
