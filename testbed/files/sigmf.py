"""SigMF recordings."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray


def write_recording(
    path: Path, samples: NDArray[Any], sample_rate_hz: float, carrier_hz: float, description: str
) -> None:
    """Write `path`.sigmf-data and `path`.sigmf-meta, as cf32."""
    metadata = {
        "global": {
            "core:datatype": "cf32_le",
            "core:sample_rate": float(sample_rate_hz),
            "core:version": "1.2.0",
            "core:recorder": "relaybeam",
            "core:description": description,
        },
        "captures": [{"core:sample_start": 0, "core:frequency": float(carrier_hz)}],
        "annotations": [],
    }
    Path(f"{path}.sigmf-data").write_bytes(np.asarray(samples, dtype="<c8").tobytes())
    Path(f"{path}.sigmf-meta").write_text(json.dumps(metadata, indent=2) + "\n", encoding="ascii")
