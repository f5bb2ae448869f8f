"""Smooth side match, each neighbour weighted by its own smoothness (Yang 2005 §3.1).

B ← X            The diagonal is basic. Above it a block sees its left and lower neighbours,
↑   ↓            and below it its upper and right ones.
X → B
"""

from smvq_torch.published.costs import whole_weighted_side_match
from smvq_torch.published.side_match import SideMatch


class SSMWVQ1(SideMatch):
    distortion = whole_weighted_side_match
