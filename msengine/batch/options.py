"""From the values of a TOML table to the arguments of a function, checked by its signature."""

import collections.abc
import errno
import inspect
import types
import typing
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from msengine.data.graph import as_list
from msengine.data.times import parse_times
from msengine.data.wording import listed, suggestion
from msengine.formulas.sandbox import check_expression, check_formula
from msengine.hazards.cox.smoothing import PSpline
from msengine.inference.settings import check_resamples
from msengine.io.dialect import Dialect
from msengine.io.life_tables import is_files, read_life_tables
from msengine.io.tables import read_table
from msengine.markov.life_table import LifeTable
from msengine.results.uncertainty import Bootstrap

RUN_OPTIONS = ("threads", "progress", "client")  # They change no result, so a plan has none.
_MAY_BE_NONE = ("variance", "id", "period", "scales", "earlier")


def accepts(kind: Any, value: Any) -> bool:
    origin = typing.get_origin(kind)
    parts = typing.get_args(kind)
    if kind is Any:
        return True
    if origin in (types.UnionType, typing.Union):
        return any(accepts(part, value) for part in parts)
    if origin is Literal:
        return any(type(value) is type(part) and value == part for part in parts)
    if origin is collections.abc.Mapping:
        return isinstance(value, dict) and all(accepts(parts[1], item) for item in value.values())
    if origin in (collections.abc.Sequence, collections.abc.Iterable):
        return isinstance(value, list) and all(accepts(parts[0], item) for item in value)
    if origin is tuple:
        return (
            isinstance(value, list) and len(value) == len(parts) and all(map(accepts, parts, value))
        )
    if kind in (int, float):
        return isinstance(value, kind | int) and not isinstance(value, bool)
    return origin is None and isinstance(kind, type) and isinstance(value, kind)


def _choices(kind: Any) -> list[Any]:
    if typing.get_origin(kind) is Literal:
        return list(typing.get_args(kind))
    return [choice for part in typing.get_args(kind) for choice in _choices(part)]


def parameters_of(function: Callable[..., Any], skip: int = 1) -> dict[str, inspect.Parameter]:
    found = list(inspect.signature(function).parameters.values())[skip:]
    supplied = (*RUN_OPTIONS, "h")  # A step that judges a model gets the data of its analysis.
    return {p.name: p for p in found if p.kind != p.VAR_KEYWORD and p.name not in supplied}


def _check_type(name: str, value: Any, kind: Any) -> None:
    if accepts(kind, value):
        return
    if choices := _choices(kind):
        advice = f"The choices are {listed(choices)}.{suggestion(value, choices)}"
    else:
        advice = "It is of the wrong type."
    raise ValueError(f"{name} = {value!r} is not possible. {advice}")


def path_from(folder: Path, name: str, text: str) -> Path:
    """Where a path in a plan leads. There need be nothing there."""
    try:
        path = folder / Path(text).expanduser()
        path.stat()
    except RuntimeError:
        raise ValueError(f"{name} = {text!r} starts with ~, but names no home folder.") from None
    except (OSError, ValueError) as error:
        if isinstance(error, ValueError) or error.errno == errno.ENAMETOOLONG:
            raise ValueError(f"{name} = {text!r} cannot be the name of a file.") from None
    return path


class Converter:
    """Paths count from the plan's folder. Each file that is read is noted, for the record."""

    def __init__(self, folder: Path, seed: int) -> None:
        self.folder = folder
        self.seed = seed
        self.files: list[Path] = []

    def arguments(
        self, given: Mapping[str, Any], known: Mapping[str, inspect.Parameter]
    ) -> tuple[dict[str, Any], list[str]]:
        """The arguments, and every fault among them."""
        faults = [
            f"{name} is needed."
            for name, parameter in known.items()
            if parameter.default is parameter.empty and name not in given
        ]
        found = {"seed": self.seed} if "seed" in known else dict[str, Any]()
        for name, value in given.items():
            try:
                if name not in known:
                    raise ValueError(f"There is no option {name!r}.{suggestion(name, known)}")
                found[name] = self._value(name, value, known[name].annotation)
                _check_type(name, found[name], known[name].annotation)
            except (ValueError, OSError, ImportError) as error:
                faults.append(str(error))
        return found, faults

    def _built(self, name: str, kind: Any, value: Any, *first: Any) -> Any:
        if not isinstance(value, dict):
            raise ValueError(f"{name} = {value!r} is not possible. Give a table of its options.")
        arguments, faults = self.arguments(value, parameters_of(kind, len(first)))
        if faults:
            raise ValueError(f"In {name}: {' '.join(faults)}")
        return kind(*first, **arguments)

    def _table(self, name: str, value: Any) -> pd.DataFrame:
        if isinstance(value, str):
            self.files.append(file := path_from(self.folder, name, value))
            return read_table(file, Dialect())
        rows = [value] if isinstance(value, dict) else value
        cell = str | float | bool
        if not rows or not accepts(
            collections.abc.Sequence[collections.abc.Mapping[str, cell]], rows
        ):
            raise ValueError(f"{name} takes a file, or rows such as [{{age = 60}}, {{age = 70}}].")
        return pd.DataFrame(rows, index=pd.RangeIndex(1, len(rows) + 1))

    def _life_tables(self, value: Any) -> list[Path] | pd.DataFrame:
        """Their files have formats of their own."""
        if not is_files(value):
            return self._table("path", value)
        files = [path_from(self.folder, "life_table", text) for text in as_list(value)]
        self.files += files
        return files

    def _value(self, name: str, value: Any, kind: Any) -> Any:
        if name.endswith("formula"):
            for formula in value.values() if isinstance(value, dict) else [value]:
                check_formula(str(formula))
        elif name in ("condition", "among"):
            check_expression(str(value))
        elif name == "reference" and value == {}:
            raise ValueError("reference is empty. Name a group, as in {sex = 'female'}.")
        elif name == "bootstrap":
            options = value if isinstance(value, dict) else {"n_resamples": value}
            bootstrap = self._built(name, Bootstrap, options)
            check_resamples(bootstrap)
            return bootstrap
        elif (
            name == "splines"
            and isinstance(value, dict)
            and accepts(kind, {"": PSpline()})
            and not accepts(kind, {"": 1})
        ):
            return {term: self._built(name, PSpline, options) for term, options in value.items()}
        elif name == "life_table" and isinstance(value, dict):
            rest = {key: item for key, item in value.items() if key != "path"}
            return self._built(name, LifeTable, rest, self._life_tables(value.get("path")))
        elif name == "life_table":
            source = self._life_tables(value)
            return source if isinstance(source, pd.DataFrame) else read_life_tables(source)[0]
        elif name == "newdata" or (name in ("at", "population") and accepts(kind, pd.DataFrame())):
            return self._table(name, value)
        elif name in ("times", "s", "breaks", "split", "values") and isinstance(value, str):
            return value if accepts(kind, value) else parse_times(value)  # A join's is a column.
        return _with_none(value) if name in _MAY_BE_NONE else value


def _with_none(value: Any) -> Any:
    """TOML has no such value."""
    if isinstance(value, dict):
        return {key: _with_none(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_with_none, value))
    return None if value == "none" else value
