"""Apache Parquet."""

from functools import partial
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.data.contents import UTC, Column, Contents, Request
from bayesid.data.limits import check_unpacked_size


def read(request: Request) -> Contents:
    """The columns of a Parquet file, and any named range index that pandas has left in its metadata."""
    try:
        from pyarrow import parquet, types
    except ImportError:
        raise InputError(
            f"{request.name} is a Parquet file, which needs pyarrow; run `pip install pyarrow`, "
            "or install bayesid with its extra: pip install '/path/to/clone[parquet]'"
        ) from None

    file = request.open_files.enter_context(parquet.ParquetFile(request.path))
    columns = [
        Column.faulty(field.name, f"holds {field.type}; save each column by itself")
        if types.is_nested(field.type)
        else Column(
            field.name,
            file.metadata.num_rows,
            partial(_values, file, field.name, request.name),
            unit=UTC if getattr(field.type, "tz", None) else "",
        )
        for field in file.schema_arrow
    ]
    for index in (file.schema_arrow.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index.get("name"):  # pandas keeps evenly spaced whole numbers so
            whole = range(index["start"], index["stop"], index["step"])
            columns.append(
                Column(index["name"], len(whole), partial(np.arange, whole.start, whole.stop, whole.step))
            )
    return Contents(request.name, "Parquet", columns)


def _values(file: Any, name: str, file_name: str) -> Array:
    """One column's values. Its unpacked size is checked as declared, and again as it is read."""
    groups = (file.metadata.row_group(number) for number in range(file.num_row_groups))
    chunks = (group.column(place) for group in groups for place in range(group.num_columns))
    check_unpacked_size(
        sum(one.total_uncompressed_size for one in chunks if one.path_in_schema == name), file_name
    )
    parts, size = [], 0
    for batch in file.iter_batches(columns=[name], use_threads=False):  # no threads, since workers are forked
        check_unpacked_size(size := size + batch.nbytes, file_name)
        parts.append(batch.column(name).to_numpy(zero_copy_only=False))
    return np.concatenate(parts)
