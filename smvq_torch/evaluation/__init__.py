"""Rate-distortion curves from real streams, beside other codecs'."""

from smvq_torch.evaluation.curves import Curve, bd_rate, read_curve
from smvq_torch.evaluation.metrics import ms_ssim, psnr, ssimulacra2
from smvq_torch.evaluation.sweep import Evaluation, evaluate

__all__ = ["Curve", "Evaluation", "bd_rate", "evaluate", "ms_ssim", "psnr", "read_curve", "ssimulacra2"]
