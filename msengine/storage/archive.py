"""The file that results and models are saved in. docs/internals.md describes it."""

import json
import os
import zipfile
from importlib.metadata import version
from pathlib import Path
from typing import Any, BinaryIO

from msengine.data.wording import gigabytes
from msengine.io.atomic import named_output
from msengine.io.bounded import ARCHIVE_FAULTS, json_extent, parse_json, read_member
from msengine.storage.classes import MisfitError, require
from msengine.storage.objects import MOST_TEXT, Allowance, Reader, Writer
from msengine.storage.schema import FORMAT, VERSION
from msengine.storage.upgrading import upgraded

_CONTENTS = "contents.json"
_NUMBERS = "numbers.bin"


def save(value: object, path: str | os.PathLike[str]) -> None:
    with named_output(path) as stream:
        dump(value, stream)


def dump(value: object, stream: BinaryIO) -> None:
    writer = Writer()
    writer.encode(value)
    contents = {"format": FORMAT, "version": VERSION, "written_by": version("msengine")}
    text = json.dumps(contents | {"objects": writer.objects}, allow_nan=False).encode()
    if len(text) > MOST_TEXT:
        raise ValueError(
            f"Its labels take {gigabytes(len(text))}, too much to save. Save to_frame()."
        )
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_CONTENTS), text, _compression(text, writer.numbers.size))
        with archive.open(zipfile.ZipInfo(_NUMBERS), "w", force_zip64=True) as block:
            writer.numbers.write(block)


def _compression(text: bytes, least_file_size: int) -> int:
    """Text that could exceed its file's allowance is not compressed, so that it always loads."""
    allowance = Allowance.of(least_file_size)
    fits = len(text) <= allowance.values or (
        len(text) <= allowance.text and json_extent(text).values <= allowance.values
    )
    return zipfile.ZIP_DEFLATED if fits else zipfile.ZIP_STORED


def load(path: str | os.PathLike[str]) -> Any:
    """Open a result or model that its `save` wrote, with this release or any earlier one.

    The file holds only text and numbers, and nothing in it is run as code.

    Returns
    -------
    Result or model
        Of the class that was saved. A model comes without its subjects' data.

    Raises
    ------
    ValueError
        Saying whether the file is damaged, is from a later release, or is intact but does not fit
        the format.
    """
    if not hasattr(value := restore(Path(os.path.expanduser(path))), "save"):
        raise ValueError(f"{path} is not a saved msengine result.")
    return value


def restore(file: Path) -> Any:
    try:
        with zipfile.ZipFile(file) as archive:
            size = file.stat().st_size
            allowance = Allowance.of(size)
            contents = parse_json(read_member(archive, _CONTENTS, allowance.text), allowance.values)
            require(contents["format"] == FORMAT, "its name and its contents")
            found = contents["version"]
            require(type(found) is int and found >= 1, "its name and its version")
            if found <= VERSION:
                reader = Reader(read_member(archive, _NUMBERS, size), allowance)
                for entry in upgraded(contents["objects"], found):
                    reader.add(entry)
                return reader.objects[-1]
    except MisfitError as error:
        raise ValueError(
            f"{file} is intact, but does not fit format version {found} as msengine "
            f"{version('msengine')} reads it: {str(error).rstrip('.')}. It says that msengine "
            f"{contents.get('written_by')!s:.20} wrote it. Open it with that release, or make it "
            "again."
        ) from None
    except (*ARCHIVE_FAULTS, ArithmeticError, TypeError, AttributeError) as error:
        raise ValueError(
            f"{file} is damaged, or is not a saved msengine result: {str(error).rstrip('.')}."
        ) from None
    raise ValueError(
        f"{file} has format version {found}, and this release reads up to {VERSION}. Upgrade "
        "msengine."
    )
