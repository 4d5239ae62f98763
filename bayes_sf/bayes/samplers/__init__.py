"""From a model to its draws.

`plans` chooses the sampler, `kernel` makes its steps, and `sampling` runs the chains. The steps
are guided by a Gaussian approximation: that of `coordinates`, or for a smooth prior that of
`linearized`, with `proposal` and `normalizations`.
"""
