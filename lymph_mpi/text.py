"""The one place that decodes text written by users: case files, tables and meshes."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from lymph_mpi.errors import InputError

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Without a mark, wide encodings show in which bytes of every four are mostly zero.
_ZEROS = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}
_CONTROL = re.compile(r"[\x00-\x08]")
_read: ContextVar[list[Path] | None] = ContextVar("read", default=None)


@contextmanager
def files_read() -> Iterator[list[Path]]:
    """A list that gains the files which the block reads."""
    paths: list[Path] = []
    outer = _read.set(paths)
    try:
        yield paths
    finally:
        _read.reset(outer)


def note_read(path: Path) -> None:
    if (paths := _read.get()) is not None:
        paths.append(path)


def read_bytes(path: Path) -> bytes:
    """The contents of a user's file."""
    note_read(path)
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give the name of a file.")
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"The file {path} does not exist. Check its name and folder.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"The file {path} cannot be read ({reason}). Check its name and permissions.") from None


def read_text(path: Path) -> str:
    """The contents of a user's text file, decoded as `decode` does."""
    return decode(read_bytes(Path(path)), str(path))


def wide_encoding(data: bytes) -> str | None:
    """The name of the encoding if it is UTF-16 or UTF-32."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Binary numbers can have the same zeros, but they follow a header in plain bytes, which has none.
    if 0 not in data[:64]:
        return None
    lanes = (data[k:4096:4] for k in range(4))
    a, b, c, d = (2 * lane.count(0) > len(lane) for lane in lanes)
    return _ZEROS.get((a, b, c, d))


def decode(data: bytes, name: str) -> str:
    """Text with plain line ends, from UTF-8, UTF-16, UTF-32 or the Western code page. `name` is for messages."""
    wide = wide_encoding(data)
    for encoding in [wide] if wide else ["utf-8", "cp1252", "latin-1"]:
        try:
            text = (data if wide else data.removeprefix(codecs.BOM_UTF8)).decode(encoding)
        except UnicodeDecodeError:
            continue
        if not _CONTROL.search(text):
            # DOS tools end a file with Ctrl-Z.
            return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{name} is not text, or is damaged. Save it as plain text in UTF-8.")
