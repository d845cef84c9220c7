"""Messages that know which arguments they name, so that a command can word them as its flags."""

import string
from collections.abc import Callable
from typing import Any, NamedTuple, Self


class Argument(NamedTuple):
    name: str
    value: Any = ...
    """The ellipsis stands for any value."""


class Command(NamedTuple):
    """A function, and the command that does the same."""

    name: str


Wording = Callable[[Argument | Command], str]


def in_python(named: Argument | Command) -> str:
    if isinstance(named, Command):
        return f"`{named.name}`"
    name, value = named
    if isinstance(value, str):
        return f'{name}="{value}"'
    return (
        f"{name}={value:g}"
        if isinstance(value, float)
        else f"{name}={'' if value is ... else value}"
    )


class Message(str):
    """A string that names arguments in Python's syntax, and can be reworded with flags.

    A field with a name, such as ``{sigma}`` or ``{tune:True}``, is an argument. The empty fields
    take the values, which may be arguments, commands, other messages, or errors that hold one.

    Examples:
        >>> Message("{} is too large: give {max_memory}, or {volumes:separate}.", "a.nii")
        'a.nii is too large: give max_memory=, or volumes="separate".'
    """

    _parts: tuple[str | Argument | Command, ...]

    def __new__(cls, template: str, *values: Any) -> Self:
        parts: list[str | Argument | Command] = []
        unused = iter(values)
        for text, name, form, conversion in string.Formatter().parse(template):
            parts.append(text)
            if name:
                parts.append(Argument(name, _literal(form)))
            elif name is not None:
                parts += _parts_of(next(unused), form or "", conversion)
        message = super().__new__(cls, _joined(parts, in_python))
        message._parts = tuple(parts)
        return message

    def __reduce__(self) -> tuple[Any, ...]:
        return Message, ("{}" * len(self._parts), *self._parts)

    @property
    def arguments(self) -> tuple[str, ...]:
        return tuple(part.name for part in self._parts if isinstance(part, Argument))

    def worded(self, wording: Wording) -> str:
        return _joined(self._parts, wording)


class ArgumentError(ValueError):
    """A ValueError whose text is a `Message`, built from the same template and values."""

    def __init__(self, template: str, *values: Any) -> None:
        is_made = isinstance(template, Message)  # as when it is unpickled
        super().__init__(template if is_made else Message(template, *values))

    @property
    def arguments(self) -> tuple[str, ...]:
        """The names of the arguments that the message mentions."""
        return tuple(self.args[0].arguments)


def message_of(value: object) -> Message | None:
    held = value.args[0] if isinstance(value, BaseException) and value.args else value
    return held if isinstance(held, Message) else None


def _literal(form: str | None) -> Any:
    if not form:
        return ...
    return True if form == "True" else int(form) if form.isdecimal() else form


def _parts_of(value: Any, form: str, conversion: str | None) -> list[Any]:
    if isinstance(value, Argument | Command):
        return [value]
    if (message := message_of(value)) is not None:
        return list(message._parts)  # noqa: SLF001 (it is a part of making one)
    return [format(repr(value) if conversion else value, form)]


def _joined(parts: Any, wording: Wording) -> str:
    return "".join(part if isinstance(part, str) else wording(part) for part in parts)
