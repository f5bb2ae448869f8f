"""The learned side match: an entropy model that gives each codeword a probability, from the indices around it.

`network` trains in floating point. `integer` is its exact copy, which `on_numba` and `on_torch` run to write and read
the same range code. `nn.SideMatchPrior` and the method `prior-vq` are built on these.
"""
