"""Side-match vector quantisation as modules and functions on tensors."""

from smvq_torch.methods.common.predictor import VariancePredictor
from smvq_torch.nn import functional
from smvq_torch.nn.prior import SideMatchPrior
from smvq_torch.nn.quantiser import SideMatchVQ
from smvq_torch.nn.round_trip import RoundTrip

__all__ = ["RoundTrip", "SideMatchPrior", "SideMatchVQ", "VariancePredictor", "functional"]
