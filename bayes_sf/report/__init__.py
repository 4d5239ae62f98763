"""Results as text, files, figures and a web page."""
