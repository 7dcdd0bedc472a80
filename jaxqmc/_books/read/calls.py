"""Constructor calls that are read from a file and made later.

A few bytes of a file can ask for a billion dates, so the size limits are checked before the calls are made.
"""

from collections.abc import Callable
from typing import Generic, TypeVar

from jaxqmc._books import trade_warnings
from jaxqmc._books.errors import BAD_VALUE, FieldError, KeyPath, Locator

T_co = TypeVar("T_co", covariant=True)


class Call(Generic[T_co]):
    """A function with its arguments, which may be other calls or lists of them, and its place in the trade."""

    __slots__ = ("_outcome", "arguments", "function", "locate", "path")

    def __init__(
        self, function: Callable[..., T_co], arguments: dict[str, object], path: KeyPath, locate: Locator | None = None
    ) -> None:
        self.function, self.arguments, self.path, self.locate = function, arguments, path, locate
        self._outcome: tuple[T_co, list[str]] | FieldError | None = None

    def result(self, warnings: list[str]) -> T_co:
        """What the call returns. It is made once, since many trades may share it, and each gets its `warnings`."""
        if self._outcome is None:
            self._outcome = self._run()
        if isinstance(self._outcome, FieldError):
            raise self._outcome.bare()
        value, messages = self._outcome
        warnings += messages
        return value

    def _run(self) -> tuple[T_co, list[str]] | FieldError:
        arguments = self.arguments
        with trade_warnings.collect() as messages:
            try:
                for name, value in self.arguments.items():
                    if type(value) is Call or type(value) is list:
                        arguments = {**arguments, name: _evaluate(value, messages)}
                return self.function(**arguments), messages
            except FieldError as error:
                return error.bare()
            except BAD_VALUE as error:
                # A constructor's message starts with the name of the bad argument.
                name = str(error).removeprefix("the smallest eigenvalue of ").partition(" ")[0]
                path = (*self.path, name) if name in arguments else self.path
                return FieldError(path, str(error), self.locate and self.locate(path))


def _evaluate(value: object, warnings: list[str]) -> object:
    if isinstance(value, list):
        return [_evaluate(item, warnings) for item in value]
    return value.result(warnings) if isinstance(value, Call) else value
