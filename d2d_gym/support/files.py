"""Write files atomically, and read text files in the common encodings."""

import csv
import io
import json
import os
import re
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from d2d_gym.support.errors import InputError, brief
from d2d_gym.support.inputs import PathLike as PathLike
from d2d_gym.support.inputs import check_not_input, note_input

MAX_TEXT_BYTES = 2**20
# Keys and numbers are ASCII, so misreading another code page can only garble a title or a comment.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_OFFICE_FILES = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


@contextmanager
def atomic_write(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a temporary binary file that replaces `path` once it is complete and flushed to disk."""
    check_not_input(path)
    target = Path(path).resolve()
    if target.exists() and not target.is_file() and not target.is_dir():
        with open(path, "wb") as device:  # such as /dev/stdout, which must not be replaced
            yield device
        return
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def check_output(path: PathLike, directory: bool = False) -> None:
    """Raise an `InputError` if `path` cannot be written. Call this before computing the output."""
    check_not_input(path)
    target = Path(path).absolute()
    existing = next(candidate for candidate in (target, *target.parents) if candidate.exists())
    if existing.is_dir() != (directory or existing != target):
        kind = "directory" if existing.is_dir() else "file"
        raise InputError(f"Cannot write {path}: {existing} is a {kind}. Choose another path.")
    if not os.access(existing, os.W_OK):
        raise InputError(f"Cannot write {path}: {existing} is read-only. Choose another path.")


def write_text(path: PathLike, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode(errors="backslashreplace"))  # a file's name need not be valid text


def write_json(path: PathLike, data: Any) -> None:
    write_text(path, json.dumps(data, indent=2, allow_nan=False) + "\n")


def write_csv(path: PathLike, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write one row per mapping. Text that a spreadsheet would run as a formula gets a leading quote."""

    def safe(value: Any) -> Any:
        risky = isinstance(value, str) and value.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{value}" if risky else value

    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)))
    writer.writerow({name: safe(name) for name in writer.fieldnames})
    writer.writerows({key: safe(value) for key, value in row.items()} for row in rows)
    write_text(path, text.getvalue())


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Record `path` as an input, and prefix it to any input or OS error raised within the block."""
    note_input(path)
    try:
        yield
    except InputError as error:
        raise type(error)(f"{path}: {error}") from error
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error}). Check the path.") from error


def plain_text(text: str) -> str:
    """Replace the invisible characters, special spaces and minus signs that word processors insert."""
    return text.translate({0xFEFF: None, 0x200B: None, 0x1A: None, 0xA0: " ", 0x202F: " ", 0x2212: "-"})


def read_text(path: PathLike, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """Return the text of a small file in UTF-8, UTF-16, UTF-32 or Windows-1252, with LF line endings."""
    from charset_normalizer import from_bytes

    with open(path, "rb") as file:
        data = file.read(max_bytes + 1)
    if data.startswith(_OFFICE_FILES):
        raise InputError("this is a spreadsheet, such as .xlsx, or an archive. Save it as CSV or plain text.")
    if len(data) > max_bytes:
        raise InputError(f"the file is over the limit of {max_bytes:,} bytes. Check the path.")
    decoded = from_bytes(data, cp_isolation=_ENCODINGS, threshold=1, preemptive_behaviour=False).best()
    if decoded is None or "\0" in (text := str(decoded)):
        raise InputError("this is not a text file. Save it as plain text in UTF-8.")
    # The lookbehind keeps the search linear in a long run of carriage returns.
    return re.sub(r"(?<!\r)\r+\n", "\n", plain_text(text)).replace("\r", "\n")


def check_format(version: object, newest: int) -> None:
    if isinstance(version, bool) or not isinstance(version, int | float):
        raise InputError(f"format is {brief(version)}; write the number {newest}, without quotes.")
    if version not in range(1, newest + 1):
        raise InputError(
            f"format is {version!r:.80}, but this release reads format {newest}. Upgrade d2d-gym."
        )
