"""The example problem files, as `safedmd new` and `safedmd demo` find them."""

from pathlib import Path

from safedmd.protocol.errors import InputError, excerpt, suggest

__all__ = ["example_names", "example_path"]

_FOLDER = Path(__file__).parent


def example_names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def example_path(name: str) -> Path:
    if name not in example_names():
        raise InputError(f"there is no example {excerpt(name)}; {suggest(name, example_names())}")
    return _FOLDER / f"{name}.toml"
