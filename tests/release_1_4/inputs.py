"""Numbers and weights that depend on no random generator and on no initialiser."""

import hashlib
import math

import numpy as np
import torch


def numbers(seed, *shape, dtype=torch.float32):
    """From -4 to 4. They fill their bits, and one in 16 is zero."""
    noise = np.frombuffer(hashlib.shake_128(str(seed).encode()).digest(8 * math.prod(shape)), "<i8")
    values = np.where(noise % 16 == 0, 0, noise >> 11) * 2.0**-50
    return torch.from_numpy(values).to(dtype).view(shape)


def filled(module):
    """The module, with weights that keep its activations near their size."""
    for seed, parameter in enumerate(module.parameters()):
        fan_in = max(parameter.shape[1:].numel(), 4)
        size = 2.0 ** -(1 + fan_in.bit_length() // 2)
        parameter.data = numbers(seed, *parameter.shape, dtype=parameter.dtype) * size
    for part in module.modules():
        if hasattr(part, "running_var"):
            part.running_mean.copy_(numbers("mean", part.num_features))
            part.running_var.copy_(numbers("variance", part.num_features).abs())
    return module.eval()


def digest(outputs):
    """A hash of the types, shapes and bits of a tensor, or of nested lists of them. All NaNs count as one."""
    if isinstance(outputs, torch.Tensor):
        values = outputs.masked_fill(outputs.isnan(), math.nan) if outputs.is_floating_point() else outputs
        array = values.cpu().numpy()
        contents = f"{array.dtype} {array.shape}".encode() + array.tobytes()
    else:
        contents = " ".join(digest(output) for output in outputs if output is not None).encode()
    return hashlib.sha256(contents).hexdigest()[:16]
