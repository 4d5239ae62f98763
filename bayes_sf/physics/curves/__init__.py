"""Known functions of x and Q²: constants, tables, code, published fits and parton sets."""
