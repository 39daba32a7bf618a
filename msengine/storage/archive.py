"""The file that results and models are saved in. docs/saving.md describes it.

Only classes marked `stored` can be read or written, and only by the fields that the mark lists.
Those tags and fields are the format: to change one, raise VERSION and convert on loading. A field
that older files lack is listed in `added`, with the value that it takes when they are read.
"""

import copy
import json
import os
import zipfile
from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, TypeVar

import numpy as np

from msengine.data.wording import gigabytes
from msengine.io.atomic import named_output
from msengine.io.bounded import ARCHIVE_FAULTS, MOST_DEPTH, json_extent, parse_json, read_member
from msengine.storage.values import VALUES, Numbers, array_in, is_plain

FORMAT, VERSION = "msengine", 1
_CONTENTS, _NUMBERS = "contents.json", "numbers.bin"
_MOST_TEXT = 2**29
_NESTED = (list, dict)
_COPYING = ("table", "keys", "index")  # These values copy the arrays in them.
Class = TypeVar("Class", bound=type)


class _Kind(NamedTuple):
    tag: str
    type: Any
    fields: tuple[str, ...]
    added: Mapping[str, Any]


_BY_TAG: dict[str, _Kind] = {}
_BY_TYPE: dict[type, _Kind] = {}


def stored(
    tag: str, *fields: str, added: Mapping[str, Any] | None = None
) -> Callable[[Class], Class]:
    """Save a class by these attributes, or by all its fields. Its `_check` is called both ways."""

    def mark(kind: Any) -> Any:
        names = fields or tuple(getattr(kind, "_fields", None) or kind.__dataclass_fields__)
        _BY_TAG[tag] = _BY_TYPE[kind] = _Kind(tag, kind, names, added or {})
        return kind

    return mark


class Unsaved:
    """Stands in for an attribute with subjects' data, which a loaded model does not have."""

    def __get__(self, instance: object, owner: type) -> Any:
        if instance is None:
            return self
        raise ValueError(
            "This needs the subjects' data, which a saved model does not hold. Do it before "
            "saving, and save its result; or fit the model again."
        )


def unsaved() -> Any:
    return Unsaved()


def require(holds: Any, what: str) -> None:
    """For `_check`: whatever a kernel will take on trust is checked there."""
    if not holds:
        raise ValueError(f"{what} do not fit together")


def _check(value: Any) -> None:
    if hasattr(value, "_check"):
        value._check()


class _Allowance(NamedTuple):
    """What a file may unpack to. Labels compress well, but each comes with numbers that do not."""

    text: int  # in bytes
    values: int  # in the text
    copied: int  # bytes of arrays, which a file can name any number of times
    reached: int  # values in one object, with those it refers to counted at each mention

    @classmethod
    def of(cls, file_size: int) -> "_Allowance":
        return cls(
            text=min(2**26 + 256 * file_size, _MOST_TEXT),
            values=2**21 + 16 * file_size,
            copied=2**26 + 16 * file_size,
            reached=2**24 + 256 * file_size,
        )


class _Writer:
    def __init__(self) -> None:
        self.numbers, self.objects = Numbers(), list[Any]()
        self._seen: dict[int, tuple[Any, int]] = {}

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if is_plain(value):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if isinstance(value, np.ndarray):
            return {"array": self.numbers.add(value)}
        if kind := _BY_TYPE.get(type(value)):
            if id(value) not in self._seen:
                _check(value)
                fields = {n.lstrip("_"): self.encode(getattr(value, n)) for n in kind.fields}
                self._seen[id(value)] = value, len(self.objects)
                self.objects.append({"type": kind.tag, "fields": fields})
            return {"object": self._seen[id(value)][1]}
        for tag, (type_, parts, _) in VALUES.items():
            if isinstance(value, type_):
                return {tag: self.encode(parts(value))}
        raise ValueError(f"{value!r} cannot be saved. Use text or numbers as labels.")


class _Reader:
    def __init__(self, numbers: bytearray, allowance: _Allowance) -> None:
        self.objects: list[Any] = []
        self._numbers = numbers
        self._allowance = allowance
        self._copied = 0
        # For each object: how many values it reaches, and through how many objects at most.
        self._reached: list[int] = []
        self._depths: list[int] = []

    def decode(self, value: Any, copying: bool = False) -> Any:
        if isinstance(value, list):
            self._reached[-1] += len(value)
            return [self.decode(own, copying) if type(own) in _NESTED else own for own in value]
        if not isinstance(value, dict):
            return value
        ((tag, parts),) = value.items()
        if tag == "array":
            return self._array(parts, copying)
        if tag == "object":
            return self._earlier_object(parts)
        return VALUES[tag][2](*self.decode(parts, copying or tag in _COPYING))

    def _array(self, parts: list[Any], copying: bool) -> Any:
        array = array_in(self._numbers, *parts)
        if copying:
            self._copied += array.nbytes
            require(self._copied <= self._allowance.copied, "its tables and its size")
        return array

    def _earlier_object(self, number: int) -> Any:
        require(0 <= number < len(self.objects), "its objects")
        self._reached[-1] += self._reached[number]
        self._depths[-1] = max(self._depths[-1], self._depths[number] + 1)
        if self._reached[-1] > self._allowance.reached or self._depths[-1] > MOST_DEPTH:
            raise ValueError("its objects are nested too deeply, or repeated too often")
        return self.objects[number]

    def add(self, entry: dict[str, Any]) -> None:
        kind = _BY_TAG[entry["type"]]
        self._reached.append(len(kind.fields))
        self._depths.append(0)
        fields = {}
        for name in kind.fields:
            key = name.lstrip("_")
            if key not in entry["fields"] and name in kind.added:
                fields[name] = copy.deepcopy(kind.added[name])
            else:
                fields[name] = self.decode(entry["fields"][key])
        if issubclass(kind.type, tuple):
            made = kind.type(**fields)
        else:
            made = object.__new__(kind.type)
            vars(made).update(fields)
        _check(made)
        self.objects.append(made)


def save(value: object, path: str | os.PathLike[str]) -> None:
    with named_output(path) as stream:
        dump(value, stream)


def dump(value: object, stream: BinaryIO) -> None:
    writer = _Writer()
    writer.encode(value)
    contents = {"format": FORMAT, "version": VERSION, "written_by": version("msengine")}
    text = json.dumps(contents | {"objects": writer.objects}, allow_nan=False).encode()
    if len(text) > _MOST_TEXT:
        raise ValueError(
            f"Its labels take {gigabytes(len(text))}, too much to save. Save to_frame()."
        )
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_CONTENTS), text, _compression(text, writer.numbers.size))
        with archive.open(zipfile.ZipInfo(_NUMBERS), "w", force_zip64=True) as block:
            writer.numbers.write(block)


def _compression(text: bytes, least_file_size: int) -> int:
    """Text that could exceed its file's allowance is not compressed, so that it always loads."""
    allowance = _Allowance.of(least_file_size)
    fits = len(text) <= allowance.values or (
        len(text) <= allowance.text and json_extent(text).values <= allowance.values
    )
    return zipfile.ZIP_DEFLATED if fits else zipfile.ZIP_STORED


def load(path: str | os.PathLike[str]) -> Any:
    """Open a result or model that its `save` wrote, with this release or any earlier one.

    The file holds only text and numbers, and nothing in it is run as code.
    """
    if not hasattr(value := restore(Path(os.path.expanduser(path))), "save"):
        raise ValueError(f"{path} is not a saved msengine result.")
    return value


def restore(file: Path) -> Any:
    try:
        with zipfile.ZipFile(file) as archive:
            size = file.stat().st_size
            allowance = _Allowance.of(size)
            contents = parse_json(read_member(archive, _CONTENTS, allowance.text), allowance.values)
            require(contents["format"] == FORMAT, "its name and its contents")
            if (found := contents["version"]) <= VERSION:
                reader = _Reader(read_member(archive, _NUMBERS, size), allowance)
                for entry in contents["objects"]:
                    reader.add(entry)
                return reader.objects[-1]
    except (*ARCHIVE_FAULTS, ArithmeticError, TypeError, AttributeError) as error:
        raise ValueError(
            f"{file} is damaged, or is not a saved msengine result: {str(error).rstrip('.')}."
        ) from None
    raise ValueError(
        f"{file} has format version {found}, and this release reads up to {VERSION}. Upgrade "
        "msengine."
    )
