"""Taking apart the name of a design's column, such as C(grade)[T.3]:age."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple


class Part(NamedTuple):
    """One factor of a column."""

    factor: str
    level: Any = None  # if the column marks one of the factor's levels
    is_compared: bool = False  # with a reference level
    suffix: str = ""  # what else stood in brackets, such as the number of a spline's column


def compared(factor: str, level: Any) -> str:
    """The name of the column that compares a level with the reference."""
    return f"{factor}[T.{level}]"


def _outside_brackets(text: str) -> Iterator[tuple[int, str]]:
    """Each character with its place, if no bracket or quote is open before it."""
    depth = 0
    quote = ""
    for place, character in enumerate(text):
        if not depth and not quote:
            yield place, character
        if quote:
            quote = "" if character == quote else quote
        elif character in "'\"`":
            quote = character
        else:
            depth += (character in "([{") - (character in ")]}")


def split_outside(text: str, separator: str) -> list[str]:
    cuts = [place for place, character in _outside_brackets(text) if character == separator]
    ends = zip([-1, *cuts], [*cuts, len(text)], strict=True)
    return [text[begin + 1 : end].strip() for begin, end in ends]


def call_in(text: str) -> tuple[str, list[str]]:
    """The function and the arguments, if the text is one call; and otherwise nothing."""
    outside = "".join(character for _, character in _outside_brackets(text))
    name = outside.removesuffix("(")
    if name == outside or not text.endswith(")") or not name.replace(".", "_").isidentifier():
        return "", []
    return name.removeprefix("np."), split_outside(text[len(outside) : -1], ",")


def _known_parts(rest: str, factors: Mapping[str, list[Any]]) -> Iterator[tuple[str, Part]]:
    for factor, levels in factors.items():
        if rest.startswith(factor):
            yield factor, Part(factor)
            for level in levels:
                yield compared(factor, level), Part(factor, level, is_compared=True)
                yield f"{factor}[{level}]", Part(factor, level)


def parts_of(name: str, factors: Mapping[str, list[Any]]) -> list[Part]:
    """Names and levels can hold colons and brackets, so the known factors are tried first."""
    parts = []
    while name:
        fitting = [
            (text, part)
            for text, part in _known_parts(name, factors)
            if f"{name}:".startswith(f"{text}:")
        ]
        if fitting:
            text, part = max(fitting, key=lambda each: len(each[0]))
        else:
            end = next((at for at, mark in _outside_brackets(name) if mark == ":"), len(name))
            text = name[:end]
            part = _unknown_part(text)
        parts.append(part)
        name = name[len(text) + 1 :]
    return parts


def _unknown_part(text: str) -> Part:
    opened = [place for place, character in _outside_brackets(text) if character == "["]
    if not opened or not opened[-1] or not text.endswith("]"):
        return Part(text)
    factor = text[: opened[-1]]
    suffix = text[opened[-1] + 1 : -1]
    if suffix.startswith("T."):
        return Part(factor, suffix[2:], is_compared=True)
    return Part(factor, suffix=suffix)
