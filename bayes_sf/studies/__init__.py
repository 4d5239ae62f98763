"""Studies on simulated data: pseudo-experiments, calibration and the design of an experiment.

`toys` draws pseudo-experiments, and `parallel` sums their outcomes over devices and keeps
checkpoints. `comparison` runs each `methods.Method` on them and holds its answers against the
`truth`; `quantities` says which numbers are studied, and `comparison_tables` makes the result.
`calibration` checks a sampler, `design` plans runs, and `synthetic` makes one data set.

Shapes are written with N points, B cells, K functions, P shared parameters and T
pseudo-experiments. In names, a pseudo-experiment is called a toy.
"""
