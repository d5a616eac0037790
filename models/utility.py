"""The preferences that several models share."""

from typing import Any

import numpy as np


def crra(c: Any, gamma: float) -> Any:
    return np.log(c) if gamma == 1 else c ** (1 - gamma) / (1 - gamma)
