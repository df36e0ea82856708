"""The few statements that the law is made of, spelled in Python for Numba and in C."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from safedmd.protocol.expressions.codegen import CSyntax, PythonSyntax, Syntax
from safedmd.protocol.status import Status


class Writer(ABC):
    """Collects a function's body. Arithmetic, comparisons and indexing read the same in both languages."""

    syntax: Syntax

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._depth = 1

    def line(self, text: str) -> None:
        self.lines.append("    " * self._depth + text)

    def define(self, name: str, value: str) -> None:
        self.line(self.syntax.define(name, value))

    @abstractmethod
    def do(self, assignment: str) -> None: ...

    @abstractmethod
    def comment(self, text: str) -> None: ...

    @abstractmethod
    def variable(self, name: str, value: str, *, integer: bool = False) -> None: ...

    @abstractmethod
    def array(self, name: str, size: int) -> None:
        """Real numbers on the stack, not yet set."""

    @abstractmethod
    def loop(self, index: str, start: int | str, stop: int | str) -> AbstractContextManager[None]: ...

    @abstractmethod
    def when(self, condition: str) -> AbstractContextManager[None]: ...

    @abstractmethod
    def unless(self, condition: str) -> AbstractContextManager[None]:
        """A guard written this way is tripped by NaN, for which every comparison is false."""

    @abstractmethod
    def finite(self, value: str) -> str: ...

    @abstractmethod
    def status(self, status: Status) -> str: ...

    @contextmanager
    def _block(self, opening: str, closing: str = "") -> Iterator[None]:
        self.line(opening)
        self._depth += 1
        yield
        self._depth -= 1
        if closing:
            self.line(closing)


class PythonWriter(Writer):
    def __init__(self, *, single: bool) -> None:
        super().__init__()
        self.syntax = PythonSyntax(single)

    def do(self, assignment: str) -> None:
        self.line(assignment)

    def comment(self, text: str) -> None:
        self.line(f"# {text}")

    def variable(self, name: str, value: str, *, integer: bool = False) -> None:
        self.line(f"{name} = {value}")

    def array(self, name: str, size: int) -> None:
        self.line(f"{name} = on_stack({size})")

    def loop(self, index: str, start: int | str, stop: int | str) -> AbstractContextManager[None]:
        return self._block(f"for {index} in range({start}, {stop}):")

    def when(self, condition: str) -> AbstractContextManager[None]:
        return self._block(f"if {condition}:")

    def unless(self, condition: str) -> AbstractContextManager[None]:
        return self.when(f"not ({condition})")

    def finite(self, value: str) -> str:
        return f"math.isfinite({value})"

    def status(self, status: Status) -> str:
        return str(status.value)


class CWriter(Writer):
    syntax: CSyntax

    def __init__(self, *, single: bool, prefix: str) -> None:
        super().__init__()
        self.syntax = CSyntax(single)
        self.prefix = prefix

    def do(self, assignment: str) -> None:
        self.line(f"{assignment};")

    def comment(self, text: str) -> None:
        self.lines.append("")
        self.line(f"/* {text} */")

    def variable(self, name: str, value: str, *, integer: bool = False) -> None:
        self.do(f"{'int' if integer else self.syntax.real} {name} = {value}")

    def array(self, name: str, size: int) -> None:
        self.do(f"{self.syntax.real} {name}[{size}]")

    def loop(self, index: str, start: int | str, stop: int | str) -> AbstractContextManager[None]:
        # The largest table has more entries than a 16-bit int can count.
        return self._block(f"for (long {index} = {start}; {index} < {stop}; ++{index}) {{", "}")

    def when(self, condition: str) -> AbstractContextManager[None]:
        return self._block(f"if ({condition}) {{", "}")

    def unless(self, condition: str) -> AbstractContextManager[None]:
        return self.when(f"!({condition})")

    def finite(self, value: str) -> str:
        return f"isfinite({value})"

    def status(self, status: Status) -> str:
        return f"{self.prefix.upper()}_{status.name}"
