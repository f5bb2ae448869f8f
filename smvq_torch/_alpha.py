"""Codes a picture's alpha without loss, in the stream of a lossy method."""

import numpy as np
import torch
from torch import Tensor

from smvq_torch.bitstream.container import Stream
from smvq_torch.lossless import pack_samples, unpack_samples
from smvq_torch.lossless.run_length import pack_runs, unpack_runs


def with_alpha(frame: Stream, alpha: Tensor) -> Stream:
    """Add alpha to a frame, in the shorter of the codes that its format has."""
    samples = alpha.cpu().numpy()
    runs = pack_runs(samples[0])
    if frame.version > 1:
        [sampled] = pack_samples([samples])
        if len(sampled) < len(runs):
            return frame._replace(alpha=sampled, sampled_alpha=True)
    return frame._replace(alpha=runs, sampled_alpha=False)


def decode_alpha(stream: Stream, device: torch.device) -> Tensor | None:
    """Decode a stream's alpha to uint8 (1, H, W), if it has any."""
    if stream.alpha is None:
        return None
    if stream.sampled_alpha:
        shape = (1, stream.height, stream.width)
        [alpha] = unpack_samples([(stream.alpha, shape, np.uint8)])
    else:
        alpha = unpack_runs(stream.alpha, stream.height, stream.width)[None]
    return torch.from_numpy(alpha).to(device)
