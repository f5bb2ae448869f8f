"""SSMWVQ(1), then a second stage that sees all four neighbours (Yang 2005 §3.2).

      u
    l X r        The neighbours are first-stage codewords. X's own first-stage codeword is rank 0.
      d

The registry gives this method a `first_stage_size`, and that is what makes two stages.
"""

from smvq_torch.published.methods.ssmwvq1 import SSMWVQ1


class SSMWVQ2(SSMWVQ1):
    pass
