"""The reader of plain tables in the CJ/JAM convention: text, workbooks and DataFrames.

`reader` leads. `columns` gives each column a role by its name, `labels` reads the columns of text,
and `unused` makes sure that no error is left out unnoticed.
"""
