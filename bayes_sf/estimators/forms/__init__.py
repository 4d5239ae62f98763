"""Functions that follow a form with P parameters, or stay free in each cell.

    θ[b] = form(p)[b] + basis(p)[b] @ u[b]

At given p the U free numbers u of each cell and the sources are linear. `core.elimination` removes
them, `surface` is the χ²(p) that is left, `trust_region` minimizes it, `minimum` adds the rescaling
of multiplicative sources and the derivatives, `intervals` profiles it, and `fit` makes the
Estimate.
"""
