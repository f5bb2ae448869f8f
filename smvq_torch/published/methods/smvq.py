"""Side match (Kim 1992, as Yang 2005 §2.1 gives it).

  u u u u
l X X X X        A candidate costs the squared differences between its outer pixels
l X . . .        and those of the neighbours that they touch.
"""

from smvq_torch.distortions import side_match
from smvq_torch.published.side_match import SideMatch


class SMVQ(SideMatch):
    distortion = side_match
