"""The logs that a problem file names under `[data] files`."""

import glob
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from safedmd.designer.data.logs.binary import load_mat, load_npz
from safedmd.designer.data.logs.options import LogOptions
from safedmd.designer.data.logs.recording import Recording, assemble
from safedmd.designer.data.logs.text import read_text_log
from safedmd.designer.data.logs.trace import Sheet, Trace
from safedmd.designer.data.logs.variables import read_variables
from safedmd.protocol.errors import InputError, excerpt
from safedmd.protocol.files.problem_file import ProblemFile
from safedmd.protocol.files.tables import Table

MAX_FILE_BYTES = 4 << 30
_LOADERS = {".npz": load_npz, ".mat": load_mat}


def read_logs(problem: ProblemFile, progress: Callable[[float], None] | None = None) -> Recording:
    """`progress` is told the share of the bytes read so far."""
    table = problem.root.table("data")
    options = LogOptions.read(table, problem)
    sizes = _find_files(table, problem.folder)
    total, done = max(sum(sizes.values()), 1), 0

    def advance(position: int) -> None:
        if progress is not None:
            progress(min((done + position) / total, 1.0))

    def traces() -> Iterator[Trace]:
        nonlocal done
        for path, size in sizes.items():
            yield _read_file(path, options, advance).trace(str(path), options)
            done += size
            advance(0)

    return assemble(traces(), problem, options, table.where("files"), len(sizes))


def _find_files(table: Table, folder: Path) -> dict[Path, int]:
    """Each file once, with its size, in the patterns' order and then that of the names."""
    if not table.texts("files"):
        raise table.error("files", 'name the logs, as in ["logs/*.csv"]')
    found: dict[str, Path] = {}
    for pattern in table.texts("files"):
        paths = _expand(pattern, folder)
        if not paths:
            is_folder = os.path.isdir(folder / pattern)
            mend = f"write {excerpt(Path(pattern, '*.csv').as_posix())}" if is_folder else "check the path"
            raise table.error("files", f"no file fits {excerpt(pattern, 200)} in {folder.absolute()}; {mend}")
        for path in paths:
            found.setdefault(os.path.realpath(path), path)
    sizes = {path: path.stat().st_size for path in found.values()}
    for path, size in sizes.items():
        if size > MAX_FILE_BYTES:
            raise InputError(f"{path}: larger than the limit of {MAX_FILE_BYTES >> 30} GiB; log less of it")
    return sizes


def _expand(pattern: str, folder: Path) -> list[Path]:
    if "\0" in pattern:
        return []
    pattern = os.path.expanduser(pattern)
    if os.path.isfile(folder / pattern):  # a name may have brackets in it
        return [folder / pattern]
    for spelling in (pattern, pattern.replace("\\", "/").replace("[", "[[]")):
        names = sorted(glob.glob(spelling, root_dir=folder, recursive=True), key=_natural_order)
        if paths := [folder / name for name in names if os.path.isfile(folder / name)]:
            return paths
    return []


def _natural_order(name: str) -> tuple[str, str]:
    """run2 comes before run10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name), name


def _read_file(path: Path, options: LogOptions, advance: Callable[[int], None]) -> Sheet:
    try:
        with open(path, "rb") as file:
            if load := _LOADERS.get(path.suffix.lower()):
                return read_variables(load(file, str(path)), options, str(path))
            return read_text_log(file, str(path), options, advance)
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}); check its permissions") from None
    except UnicodeError as error:
        raise InputError(f"{path}: cannot decode it ({error}); mend `encoding`, or save it as UTF-8") from None
