"""Decoding text files, however an editor or a spreadsheet saved them."""

import codecs
from pathlib import Path

from bayesid.core.errors import InputError

# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_text(path: Path, encoding: str | None = None) -> str:
    """A file's decoded text. A file that cannot be read or decoded is an `InputError`."""
    try:
        return decode(path.read_bytes(), encoding)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (LookupError, ValueError) as error:
        raise InputError(f"{path} cannot be read as {encoding} ({error}); check data.encoding") from None


def decode(content: bytes, encoding: str | None = None) -> str:
    """The text in `content`, with every line ending in a newline alone.

    Without an `encoding` it is guessed, and what is not Unicode is read as Windows-1252. Digits are the same in every
    code page, so a wrong guess can garble a name, which is then not found, but never a number.
    """
    try:
        text = content.decode(encoding or _marked_encoding(content))
    except UnicodeDecodeError:
        if encoding:
            raise
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    del content
    return (
        text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
    )


def _marked_encoding(content: bytes) -> str:
    """The Unicode encoding that a byte-order mark or a pattern of zero bytes shows, or else UTF-8."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:2000]
    if head.count(0) > len(head) / 4:  # mostly ASCII in UTF-16, where every other byte is zero
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"
