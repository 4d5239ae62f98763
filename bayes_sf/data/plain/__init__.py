"""Plain tables in the CJ/JAM convention: text, workbooks and DataFrames."""
