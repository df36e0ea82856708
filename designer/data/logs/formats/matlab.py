"""MATLAB's .mat files of every version, and HDF5, which version 7.3 is."""

import contextlib
import math
import struct
import zlib
from typing import Any, BinaryIO

import numpy as np

from safedmd.designer.data.logs.formats.arrays import MAX_MATRIX_COLUMNS, MAX_NESTING, flatten
from safedmd.designer.data.logs.formats.libraries import reading
from safedmd.designer.data.logs.trace import check_size
from safedmd.designer.data.logs.variables import Variables
from safedmd.protocol.errors import InputError
from safedmd.protocol.extras import import_extra

MAX_NODES = 100_000
_COMPRESSED = 15  # the type of a data element
_BLOCK = 1 << 14  # deflate unpacks to at most a thousand times as much


def load_mat(file: BinaryIO, source: str) -> list[tuple[str, Variables]]:
    head = file.read(520)
    if head.startswith(b"# Created "):
        raise InputError(f"{source}: it is in Octave's own format; save it with save(..., '-v7')")
    is_plain_hdf5 = head.startswith(b"\x89HDF")
    with reading(source, "HDF5" if is_plain_hdf5 else ".mat", "save it again"):
        if is_plain_hdf5 or head.startswith(b"MATLAB 7.3") or head[512:516] == b"\x89HDF":
            content = _Hdf5(source).load(file)
        else:
            content = _load_classic(file, head, source)
        first_index = 0 if is_plain_hdf5 else 1
        variables = [variable for name, value in content.items() for variable in flatten(name, value, first_index)]
    if not variables:
        raise InputError(
            f"{source}: it holds no plain arrays, and only MATLAB can read its objects; save a table or a timeseries "
            'as arrays, and set Simulink\'s save format to "Structure with time"'
        )
    return [("", variables)]


def _load_classic(file: Any, head: bytes, source: str) -> dict[str, Any]:
    import scipy.io  # slow to import

    if order := {b"IM": "<", b"MI": ">"}.get(head[126:128]):
        _check_unpacked(file, order, source)
    file.seek(0)
    with contextlib.suppress(TypeError):  # it cannot list an object
        check_size(sum(math.prod(shape) for _, shape, _ in scipy.io.whosmat(file)), source)
    file.seek(0)
    content = scipy.io.loadmat(file, simplify_cells=True)
    opaque = scipy.io.matlab.MatlabOpaque
    return {name: value for name, value in content.items() if name[:2] != "__" and not isinstance(value, opaque)}


def _check_unpacked(file: BinaryIO, order: str, source: str) -> None:
    """A struct's shape says nothing of what it holds, so the bytes are counted."""
    unpacked, position = 0, 128
    while file.seek(position) and len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(order + "II", tag)
        position += 8 + size
        stream = zlib.decompressobj()
        while kind == _COMPRESSED and (block := file.read(min(_BLOCK, position - file.tell()))):
            unpacked += len(stream.decompress(block))
            check_size(unpacked // 8, source)


class _Hdf5:
    """Gives what scipy gives for the older versions: dicts for structs, lists for arrays of them, texts and arrays."""

    def __init__(self, source: str) -> None:
        self.h5py = import_extra("h5py", "hdf5", f"{source}: reading HDF5, which MATLAB's -v7.3 writes,")
        self.source = source
        self.values = self.nodes = 0

    def load(self, file: BinaryIO) -> dict[str, Any]:
        with self.h5py.File(file, "r") as self.root:
            return dict(self._read(self.root, 0))

    def _read(self, node: Any, depth: int) -> Any:
        """None for what is no plain data."""
        self.nodes += 1
        if self.nodes > MAX_NODES:
            raise InputError(f"{self.source}: more than the limit of {MAX_NODES:,} arrays; save only the signals")
        if depth > 2 * MAX_NESTING or {"MATLAB_object_decode", "MATLAB_sparse"} & set(node.attrs):
            return None
        if isinstance(node, self.h5py.Group):
            return self._group(node, depth)
        if not isinstance(node, self.h5py.Dataset) or node.shape is None or node.external or node.is_virtual:
            return None  # the last two would read other files
        if node.attrs.get("MATLAB_empty"):
            return np.empty(0)
        self.values += max(node.size, math.prod(node.chunks or ())) * max(node.dtype.itemsize // 8, 1)
        check_size(self.values, self.source)
        array, kind = np.asarray(node[()]), node.attrs.get("MATLAB_class")
        if self.h5py.check_ref_dtype(node.dtype):
            items = [self._read(self.root[reference], depth + 1) for reference in array.ravel()[: MAX_NODES + 1]]
            return items[0] if kind and len(items) == 1 else items
        if kind in (b"char", "char"):
            return array.T.astype("<u2").tobytes().decode("utf-16-le", "replace")
        return np.squeeze(array.T if kind else array)[()]  # MATLAB stores by columns

    def _group(self, group: Any, depth: int) -> Any:
        own = [name for name in group if isinstance(group.get(name, getlink=True), self.h5py.HardLink)]
        nodes = {name: group[name] for name in own if not name.startswith("#")}
        fields = {name: value for name, node in nodes.items() if (value := self._read(node, depth + 1)) is not None}
        # An array of structs is one group, whose fields are lists of references with no class of their own.
        lists = [name for name in fields if isinstance(fields[name], list) and "MATLAB_class" not in nodes[name].attrs]
        if depth and 0 < len(lists) == len(fields):
            structs = [dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True)]
            return structs[0] if len(structs) == 1 else structs
        attributes = list(group.attrs.items())[:MAX_MATRIX_COLUMNS]
        return {name: value for name, value in attributes if isinstance(value, float)} | fields  # such as dt
