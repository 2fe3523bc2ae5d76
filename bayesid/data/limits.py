"""How large a data file may be. Each limit is tested before the time or the memory is spent."""

from bayesid.core.errors import InputError

MAX_ROWS = 20_000_000
MAX_BYTES = 1_000_000_000  # of text, and of whatever has to be unpacked
MAX_COLUMNS = 20_000


def check_row_count(rows: int, name: str) -> None:
    """Refuse a file with more rows than the limit."""
    if rows > MAX_ROWS:
        raise InputError(f"{name} has {rows:,} rows and the limit is {MAX_ROWS:,}; split or decimate it")


def check_unpacked_size(size: int, name: str) -> None:
    """Refuse a file that would unpack to more bytes than the limit."""
    if size > MAX_BYTES:
        raise InputError(
            f"{name} unpacks to more than the limit of {MAX_BYTES:,} bytes; split or decimate it"
        )
