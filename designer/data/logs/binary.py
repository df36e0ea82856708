"""The variables of NumPy's .npz and MATLAB's .mat files, under the names that a problem file can give."""

import zipfile
from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO

import numpy as np

from safedmd.designer.data.logs.trace import check_size
from safedmd.designer.data.logs.variables import Variables
from safedmd.protocol.errors import InputError

MAX_NESTING = 8
MAX_MATRIX_COLUMNS = 256


def load_npz(file: BinaryIO, source: str) -> Variables:
    """Arrays of Python objects are left out: loading them would run pickle."""
    variables: Variables = []
    try:
        with zipfile.ZipFile(file) as archive:
            check_size(sum(member.file_size for member in archive.infolist()) // 8, source)
            pickled = []
            for member in archive.namelist():
                with archive.open(member) as stream:
                    if b"'|O'" in stream.read(4096).partition(b"\n")[0]:
                        pickled.append(member)
                        continue
                    stream.seek(0)
                    array = np.lib.format.read_array(stream, allow_pickle=False)
                variables += _flatten(member.removesuffix(".npy"), array, 0)
    except InputError:
        raise
    except Exception as error:  # a damaged archive fails in zipfile, zlib or numpy, each in its own ways
        raise InputError(f"{source}: not a readable .npz file ({error}); save it with numpy.savez") from None
    if pickled and not variables:
        raise InputError(f"{source}: it holds pickled objects, which are never loaded; save arrays of numbers")
    return variables


def load_mat(file: Any, source: str) -> Variables:
    import scipy.io  # slow to import

    if file.read(10).startswith((b"MATLAB 7.3", b"\x89HDF", b"# Created ")):
        raise InputError(f"{source}: it is in MATLAB's v7.3 or Octave's own format; save it with save(..., '-v7')")
    try:
        file.seek(0)
        check_size(sum(int(np.prod(shape)) for _, shape, _ in scipy.io.whosmat(file)), source)
        file.seek(0)
        content = scipy.io.loadmat(file, simplify_cells=True)
    except InputError:
        raise
    except Exception as error:  # scipy has no one error for a damaged file
        raise InputError(f"{source}: not a readable .mat file ({error}); save it with save(..., '-v7')") from None
    variables = [
        variable
        for name, value in content.items()
        if not name.startswith("__") and not isinstance(value, scipy.io.matlab.MatlabOpaque)
        for variable in _flatten(name, value, 1)
    ]
    if not variables:
        raise InputError(
            f"{source}: it holds no plain arrays; turn tables and timeseries into arrays or structs of arrays"
        )
    return variables


def _flatten(name: str, value: Any, first_index: int, depth: int = 0) -> Iterator[tuple[str, Any]]:
    """Fields are `log.theta`. A matrix's signals are `x[0]` in NumPy and `x(1)` in MATLAB."""
    fields = getattr(getattr(value, "dtype", None), "names", None)
    if fields or isinstance(value, Mapping):
        for field in (fields or value) if depth < MAX_NESTING else ():
            yield from _flatten(f"{name}.{field}", value[field], first_index, depth + 1)
        return
    yield name, value
    if isinstance(value, np.ndarray) and value.ndim == 2 and 1 < min(value.shape) <= MAX_MATRIX_COLUMNS:
        signals = value.T if value.shape[0] >= value.shape[1] else value  # time runs along the longer side
        for index, signal in enumerate(signals, first_index):
            yield (f"{name}({index})" if first_index else f"{name}[{index}]"), signal
