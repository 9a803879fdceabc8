"""PyTorch. Its tensors are only read: they become NumPy arrays, and so do the results."""

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputTypeError, warn
from .portable import Library


class Torch(Library):
    """Tensors on any device, with or without gradients."""

    def to_host(self, x: Any) -> NDArray[Any]:
        if str(x.layout) != "torch.strided":
            raise InputTypeError(
                "A sparse tensor cannot be read.", "Pass its .to_dense(), or SciPy's form."
            )
        if x.requires_grad and sys.modules["torch"].is_grad_enabled():
            warn(
                "This tensor requires a gradient, but the results are NumPy arrays, through which "
                "none flows. Pass its .detach(), or use JAX arrays to differentiate."
            )
        narrow = x.is_floating_point() and x.element_size() < 4  # NumPy has no bfloat16
        return np.asarray((x.float() if narrow else x).numpy(force=True))
