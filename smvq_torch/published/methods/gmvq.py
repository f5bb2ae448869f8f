"""Gradient match (ECGMVQ 1998 §2.2).

l l | X X        The step across the boundary should equal the step before it, and the step after it.
"""

from smvq_torch.distortions import gradient_match
from smvq_torch.published.side_match import SideMatch


class GMVQ(SideMatch):
    distortion = gradient_match
