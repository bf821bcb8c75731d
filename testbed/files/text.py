"""Opening users' files: size limits, text encodings, and quoting their words in a message."""

import codecs
import stat
from pathlib import Path

from nodes.errors import InputError

MIB = 2**20
MAX_TEXT_BYTES = 128 * MIB
# Stands for a byte of a legacy code page, which cannot be decoded since no file names its page.
UNREADABLE = "\ufffd"

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def quote(value: object) -> str:
    """Show a user's value in a message: short, on one line, and with no control characters."""
    try:
        shown = repr(value)
    except ValueError:  # Python will not print an integer of thousands of digits.
        return "a huge number"
    return shown if len(shown) <= 70 else f"{shown[:66]}..."


def is_file(path: Path) -> bool:
    """Whether this names a regular file. Unlike `Path.is_file`, it never raises OSError."""
    try:
        return path.is_file()
    except OSError:
        return False


def file_size(path: Path, limit_bytes: int | None = None) -> int:
    """The size of a regular file that is not empty and is within the limit."""
    try:
        status = path.stat()
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check its name and folder.") from None
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from None
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
        raise InputError(f"{path}: this is {kind}. Give the name of a file.")
    if status.st_size == 0:
        raise InputError(f"{path}: the file is empty. Save or copy it again.")
    if limit_bytes is not None and status.st_size > limit_bytes:
        raise InputError(
            f"{path}: the file has {status.st_size / MIB:.1f} MiB, and the limit for its kind is "
            f"{limit_bytes // MIB} MiB. Check that it is the right file, or split it."
        )
    return status.st_size


def unreadable(path: Path, error: Exception) -> InputError:
    """The error for a file that the system would not open or read."""
    cause = getattr(error, "strerror", None) or error
    return InputError(f"{path}: the file cannot be read ({cause}). Check its name and permissions.")


def read_bytes(path: Path, limit_bytes: int | None, count: int = -1) -> bytes:
    """The first `count` bytes of a file, or all of them."""
    file_size(path, limit_bytes)
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise unreadable(path, error) from None


def decode(raw: bytes, place: object) -> str:
    """Text in UTF-8, UTF-16 or marked UTF-32, with every line ending turned into a newline.

    Bytes of a legacy code page become `UNREADABLE`: they do no harm in a title or a comment, and
    the caller refuses them where they matter.
    """
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding, "replace" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError as error:
        raise InputError(
            f"{place}: the {encoding.upper()} text is cut short or damaged at byte {error.start}. "
            "Save it again, as UTF-8."
        ) from None
    if "\0" in text:
        raise InputError(
            f"{place}: this is binary data, not text. Check that it is the right file."
        )
    # DOS tools end a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(raw: bytes) -> str:
    """The encoding that the byte order mark or the pattern of zeros shows. Otherwise UTF-8."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero beside each ASCII character.
    head = raw[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) <= len(head) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"
