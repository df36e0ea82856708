"""Nested arrays under the names that a problem file can give, and the files of NumPy and Parquet."""

import zipfile
from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO

import numpy as np

from safedmd.designer.data.logs.formats.libraries import reading
from safedmd.designer.data.logs.formats.recorders import recorded_signals
from safedmd.designer.data.logs.trace import check_size, check_unpacked
from safedmd.designer.data.logs.variables import Variables, frame_variables
from safedmd.protocol.errors import InputError
from safedmd.protocol.extras import import_extra

MAX_NESTING = 8
MAX_MATRIX_COLUMNS = 256


def load_npz(file: BinaryIO, source: str) -> list[tuple[str, Variables]]:
    """Arrays of Python objects are left out: loading them would run pickle."""
    variables: Variables = []
    pickled = []
    with reading(source, ".npz", "save it with numpy.savez"), zipfile.ZipFile(file) as archive:
        check_size(sum(member.file_size for member in archive.infolist()) // 8, source)
        for member in archive.namelist():
            with archive.open(member) as stream:
                if b"'|O'" in stream.read(4096).partition(b"\n")[0]:
                    pickled.append(member)
                    continue
                stream.seek(0)
                array = np.lib.format.read_array(stream, allow_pickle=False)
            variables += flatten(member.removesuffix(".npy"), array, 0)
    if pickled and not variables:
        raise InputError(f"{source}: it holds pickled objects, which are never loaded; save arrays of numbers")
    return [("", variables)]


def load_parquet(file: BinaryIO, source: str) -> list[tuple[str, Variables]]:
    parquet = import_extra("pyarrow.parquet", "parquet", f"{source}: reading Parquet")
    with reading(source, "Parquet"):
        layout = parquet.read_metadata(file)
        groups = [layout.row_group(number) for number in range(layout.num_row_groups)]
        chunks = [group.column(number) for group in groups for number in range(group.num_columns)]
        check_size(sum(chunk.num_values for chunk in chunks), source)
        check_unpacked(sum(chunk.total_uncompressed_size for chunk in chunks), source)
        texts = [chunk.path_in_schema for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"]
        table = parquet.ParquetFile(file, read_dictionary=set(texts)).read()  # a repeated text is then held once
        for _ in range(MAX_NESTING):
            table = table.flatten()
        return [("", frame_variables(table.to_pandas()))]


def flatten(name: str, value: Any, first_index: int, depth: int = 0) -> Iterator[tuple[str, Any]]:
    """Fields are `log.theta`. A matrix's signals are `x[0]` in NumPy and `x(1)` in MATLAB."""

    def numbered(index: int) -> str:
        return f"{name}({index})" if first_index else f"{name}[{index}]"

    if isinstance(value, Mapping):
        parts = [(f"{name}.{field}", part) for field, part in recorded_signals(value) or value.items()]
    elif fields := getattr(getattr(value, "dtype", None), "names", None):
        parts = [(f"{name}.{field}", value[field]) for field in fields]
    elif isinstance(value, list):
        parts = [(numbered(index), part) for index, part in enumerate(value[:MAX_MATRIX_COLUMNS], first_index)]
    else:
        yield name, value
        if isinstance(value, np.ndarray) and value.ndim == 2 and 1 < min(value.shape) <= MAX_MATRIX_COLUMNS:
            signals = value.T if value.shape[0] >= value.shape[1] else value  # time runs along the longer side
            yield from ((numbered(index), signal) for index, signal in enumerate(signals, first_index))
        return
    for part_name, part in parts if depth < MAX_NESTING else ():
        yield from flatten(part_name, part, first_index, depth + 1)
