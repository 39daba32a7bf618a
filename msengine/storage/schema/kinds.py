"""The words that the schema is written in."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

# The fields of one object, as the JSON of a file has them.
Fields = dict[str, Any]


@dataclass(frozen=True)
class Kind:
    """The fields of one type of object. A file may leave out those that have a default."""

    required: tuple[str, ...]
    defaults: Mapping[str, Any] = field(default_factory=dict)

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.required, *self.defaults)


def kind(required: str, /, **defaults: Any) -> Kind:
    """From the names of the required fields, with spaces between them, and the other fields."""
    return Kind(tuple(required.split()), defaults)


class Objects:
    """The objects of a file that are upgraded so far. An upgrade may read them, and add more."""

    def __init__(self) -> None:
        self.entries: list[dict[str, Any]] = []

    def add(self, tag: str, fields: Fields) -> dict[str, int]:
        """Returns the value by which a field refers to the new object."""
        self.entries.append({"type": tag, "fields": fields})
        return {"object": len(self.entries) - 1}

    def fields_of(self, reference: Mapping[str, int]) -> Fields:
        return dict(self.entries[reference["object"]]["fields"])


# From the fields of an object in one version to its fields in the next. It knows no class, and
# leaves its input as it is.
Upgrade = Callable[[Fields, Objects], Fields]


def renamed(**new_names: str) -> Upgrade:
    """An upgrade that gives each of these fields a new name."""

    def upgrade(fields: Fields, _: Objects) -> Fields:
        return {new_names.get(name, name): value for name, value in fields.items()}

    return upgrade


def taken_apart(fields: Fields, names: str) -> tuple[Fields, Fields]:
    """The fields with these names, which have spaces between them; and the others."""
    chosen = set(names.split())
    return (
        {name: value for name, value in fields.items() if name in chosen},
        {name: value for name, value in fields.items() if name not in chosen},
    )
