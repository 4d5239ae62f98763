"""The files of xFitter: a Fortran namelist, then rows of numbers."""
