"""Matrices in the API's binary form."""

from typing import Any

import numpy as np
import pybase64

from service.model.arrays import Matrix


def packed(matrix: Matrix) -> dict[str, Any]:
    data = np.ascontiguousarray(matrix, "<f8").tobytes()
    return {"shape": list(matrix.shape), "base64": pybase64.b64encode_as_string(data)}
