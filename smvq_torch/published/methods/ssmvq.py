"""Smooth side match (Yang 2005 §2.2, with equal weights).

l l | X X        The step across the boundary should be the mean of the steps on either side of it.
"""

from smvq_torch.distortions import smooth_side_match
from smvq_torch.published.side_match import SideMatch


class SSMVQ(SideMatch):
    distortion = smooth_side_match
