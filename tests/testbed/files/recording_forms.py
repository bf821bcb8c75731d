"""Saves samples within ±1 in each form of recording, without any of the code under test."""

import json
import wave

import numpy as np
import scipy.io
from scipy.io import wavfile

RATE_HZ = 250e3


def rails(samples, dtype):
    """I and Q in two columns, with integers at their type's full scale."""
    values, dtype = np.c_[samples.real, samples.imag].astype(float), np.dtype(dtype)
    if dtype.kind != "f":
        values = np.round((values + (dtype.kind == "u")) * 2 ** (8 * dtype.itemsize - 1))
        values = np.clip(values, np.iinfo(dtype).min, np.iinfo(dtype).max)
    return values.astype(dtype)


def save_sigmf(path, data, captures=({"sample_start": 0},), change=lambda d: d, **fields):
    def core(entry):
        return {f"core:{key}": value for key, value in entry.items()}

    whole = {"datatype": "cf32_le", "sample_rate": RATE_HZ} | fields
    document = {"global": core(whole), "captures": list(map(core, captures)), "annotations": []}
    path.write_text(json.dumps(change(document)))
    path.with_suffix(".SIGMF-DATA" if path.suffix.isupper() else ".sigmf-data").write_bytes(data)


def _raw(dtype):
    return lambda path, x: rails(x, dtype).tofile(path)


def _wav(dtype):
    return lambda path, x: wavfile.write(path, int(RATE_HZ), rails(x, dtype))


def _wav_24_bit(path, x):
    with wave.open(str(path), "wb") as file:
        file.setparams((2, 3, int(RATE_HZ), 0, "NONE", ""))
        file.writeframes(rails(x, "<i4").view("u1").reshape(-1, 4)[:, 1:].tobytes())


def _wav_with_a_chunk_of_its_own(path, x):
    _wav("<i2")(path, x)
    body = path.read_bytes()[8:36] + b"auxi\4\0\0\0when" + path.read_bytes()[36:]
    path.write_bytes(b"RIFF" + len(body).to_bytes(4, "little") + body)


def _sigmf(dtype="<f4", **fields):
    return lambda path, x: save_sigmf(path, rails(x, dtype).tobytes(), **fields)


FORMS = {
    "a.cfile": _raw("<f4"),
    "a.fc64": _raw("<f8"),
    "a.cs16": _raw("<i2"),
    "a.cs8": _raw("i1"),
    "g001_915M_250k.cu8": _raw("u1"),
    "gqrx_20240101_120000_915000000_250000_fc.raw": _raw("<f4"),
    "8.wav": _wav("u1"),
    "16.wav": _wav("<i2"),
    "24.wav": _wav_24_bit,
    "float.WAV": _wav("<f4"),
    "chunk.wav": _wav_with_a_chunk_of_its_own,
    "a.npy": np.save,
    "column.npy": lambda path, x: np.save(path, x[:, None].astype(">c16")),
    "rows.npy": lambda path, x: np.save(path, rails(x, "<i2").T.copy()),
    "a.npz": lambda path, x: np.savez_compressed(path, iq=x, time=np.arange(x.size)),
    "a.mat": lambda path, x: scipy.io.savemat(path, {"rx": x, "fs": RATE_HZ}, do_compression=True),
    "v4.mat": lambda path, x: scipy.io.savemat(path, {"rx": x}, format="4"),
    "UPPER.SIGMF-META": _sigmf(),
    "two-real.sigmf-meta": _sigmf("<i2", datatype="ri16_le", num_channels=2),
    "wrapped.sigmf-meta": _sigmf(datatype="cf32", change=lambda d: {"_metadata": d, "v": "0.02"}),
    "objects.sigmf-meta": _sigmf(
        sample_rate="250000",
        change=lambda d: d | {"captures": d["captures"][0], "annotations": {"core:comment": None}},
    ),
}
