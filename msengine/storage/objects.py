"""From a result to a list of objects in JSON, and back. Each refers only to those before it."""

from typing import Any, NamedTuple

import numpy as np

from msengine.io.bounded import MOST_DEPTH
from msengine.storage.classes import BY_TYPE, MisfitError, binding_of, require
from msengine.storage.values import VALUES, NumberBlock, array_in, is_plain

MOST_TEXT = 2**29
_NESTED = (list, dict)
_COPYING = ("table", "keys", "index")  # These values copy the arrays in them.


class Allowance(NamedTuple):
    """What a file may unpack to. Labels compress well, but each comes with numbers that do not."""

    text: int  # in bytes
    values: int  # in the text
    copied: int  # bytes of arrays, which a file can name any number of times
    reached: int  # values in one object, with those it refers to counted at each mention

    @classmethod
    def of(cls, file_size: int) -> "Allowance":
        return cls(
            text=min(2**26 + 256 * file_size, MOST_TEXT),
            values=2**21 + 16 * file_size,
            copied=2**26 + 16 * file_size,
            reached=2**24 + 256 * file_size,
        )


class Writer:
    def __init__(self) -> None:
        self.numbers = NumberBlock()
        self.objects: list[dict[str, Any]] = []
        # By id: the value, which keeps that id from being used again, and its place.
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
        if binding := BY_TYPE.get(type(value)):
            if id(value) not in self._seen:
                fields = {
                    name: self.encode(field) for name, field in binding.fields_of(value).items()
                }
                self._seen[id(value)] = value, len(self.objects)
                self.objects.append({"type": binding.tag, "fields": fields})
            return {"object": self._seen[id(value)][1]}
        for tag, (type_, parts, _) in VALUES.items():
            if isinstance(value, type_):
                return {tag: self.encode(parts(value))}
        raise ValueError(f"{value!r} cannot be saved. Use text or numbers as labels.")


class Reader:
    def __init__(self, numbers: bytearray, allowance: Allowance) -> None:
        self.objects: list[Any] = []
        self._numbers = numbers
        self._allowance = allowance
        self._copied = 0
        # For each object: how many values it reaches, and through how many objects at most.
        self._reached: list[int] = []
        self._depths: list[int] = []

    def add(self, entry: dict[str, Any]) -> None:
        binding = binding_of(entry["type"])
        self._reached.append(len(entry["fields"]))
        self._depths.append(0)
        fields = {name: self._decode(value) for name, value in entry["fields"].items()}
        self.objects.append(binding.build(fields))

    def _decode(self, value: Any, copying: bool = False) -> Any:
        if isinstance(value, list):
            self._reached[-1] += len(value)
            return [
                self._decode(item, copying) if type(item) in _NESTED else item for item in value
            ]
        if not isinstance(value, dict):
            return value
        ((tag, parts),) = value.items()
        if tag == "array":
            return self._array(parts, copying)
        if tag == "object":
            return self._earlier_object(parts)
        if tag not in VALUES:
            raise MisfitError(f"it holds a value of the unknown type {tag!r:.60}")
        return VALUES[tag][2](*self._decode(parts, copying or tag in _COPYING))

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
