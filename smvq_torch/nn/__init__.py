"""Side-match vector quantisation as modules and functions on tensors."""

from smvq_torch.nn import functional
from smvq_torch.nn.quantiser import SideMatchVQ
from smvq_torch.nn.round_trip import RoundTrip
from smvq_torch.published.predictor import VariancePredictor

__all__ = ["RoundTrip", "SideMatchVQ", "VariancePredictor", "functional"]
