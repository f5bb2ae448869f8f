"""Rate-distortion curves from real streams, beside other codecs'."""

from smvq_torch.evaluation.comparison import Comparison
from smvq_torch.evaluation.curves import Curve, bd_rate, read_curve
from smvq_torch.evaluation.metrics import ms_ssim, psnr, ssimulacra2
from smvq_torch.evaluation.result import Evaluation
from smvq_torch.evaluation.sweep import evaluate

__all__ = ["Comparison", "Curve", "Evaluation", "bd_rate", "evaluate", "ms_ssim", "psnr", "read_curve", "ssimulacra2"]
