"""The array core: pytrees with no names and no files, usable under jit, grad and vmap.

Shapes throughout: N points, B cells, K functions, S correlated sources, n points in one cell.
"""
