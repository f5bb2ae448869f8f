"""Entropy-constrained gradient match (ECGMVQ 1998 §2.3): the rank with the least D + λR."""

import numpy as np

from smvq_torch.bitstream.fixed_point import code_lengths, normalise
from smvq_torch.errors import ModelError
from smvq_torch.options import thousandths
from smvq_torch.published.entropy import RankCode
from smvq_torch.published.methods.gmvq import GMVQ
from smvq_torch.published.model import RATE_WEIGHTS, rank_name
from smvq_torch.published.passes import escape_search
from smvq_torch.published.states import Search
from smvq_torch.published.super_codebook import SuperCodebook
from smvq_torch.runtime.memory.cache import cached


@cached
def _search(super_codebook: SuperCodebook, size: int, rate_weight: float, escape: float | None) -> Search:
    """R comes from the probabilities that were trained under the nearest λ."""
    counts = super_codebook.counts("constrained", size)
    if len(counts) != len(RATE_WEIGHTS):
        raise ModelError(
            f"{super_codebook.model.name}: has no rank probabilities for ecgmvq; make them with `smvq train codebook`"
        )
    weight = thousandths(rate_weight)
    nearest = int(np.abs(1000 * np.array(RATE_WEIGHTS) - weight).argmin())
    penalties = code_lengths(normalise(counts[nearest])).astype(np.int64) * weight // 256_000
    return Search(penalties.astype(np.int32), escape_search(escape).limit)


class ECGMVQ(GMVQ):
    def search(self, super_codebook: SuperCodebook) -> Search:
        return _search(super_codebook, self.options["state_size"], self.options["rate_weight"], self.options["escape"])

    def code(self, super_codebook: SuperCodebook) -> RankCode:
        size = self.options["state_size"]
        return (
            super()
            .code(super_codebook)
            ._replace(ranks=super_codebook.table_set(self.options["entropy"], size, rank_name(size), "constrained"))
        )
