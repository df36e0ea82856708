"""The optional libraries that read a format, and their many ways to fail."""

from collections.abc import Iterator
from contextlib import contextmanager
from warnings import catch_warnings

from safedmd.protocol.errors import InputError


@contextmanager
def reading(source: str, kind: str, mend: str = "export it again") -> Iterator[None]:
    """No library has one error for a damaged file. Their warnings are of styles and objects, which are not read."""
    try:
        with catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{source}: not a readable {kind} file ({str(error)[:200]}); {mend}") from None
