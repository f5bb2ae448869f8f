"""LBG, which clusters vectors into a codebook. The trainers and `nn.SideMatchVQ.fit` use it."""
