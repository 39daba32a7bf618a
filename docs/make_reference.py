"""Write reference.md from the signatures and docstrings: python docs/make_reference.py."""

import inspect
import re
from pathlib import Path

import msengine as ms

PAGE = Path(__file__).with_name("reference.md")
HEAD = """# Reference

Generated from the signatures and docstrings by `python docs/make_reference.py`.
`h` is a `Histories`. [The shared options](inference.md#shared-options) are described once."""
# Each section holds the names of these subpackages.
SECTIONS = {
    "Data": ("data", "io", "batch"),
    "Results and uncertainty": ("results", "inference", "storage", "plotting"),
    "Nonparametric estimators": ("nonparametric",),
    "Regression": ("hazards", "direct"),
    "Panel data and cross-sections": ("markov",),
    "Adjusted comparisons, and comparisons with a population": ("adjusted",),
    "Simulation": ("simulation",),
    "Errors and warnings": ("exceptions",),
}
NOT_FOR_USERS = re.compile(r"; users do not\.")


def call(name, function):
    """The signature without types, and the name of what it returns."""
    signature = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    shown = inspect.Signature([p for p in bare if p.name != "self"])
    returned = signature.return_annotation
    if returned in (None, signature.empty) or inspect.isclass(function):
        return f"`{name}{shown}`"
    kinds = returned.__name__ if inspect.isclass(returned) else str(returned)
    kinds = re.sub(r"(\w+\.)+", "", kinds).replace(
        "Self", "a copy" if name.endswith("label") else "Histories"
    )
    return f"`{name}{shown}` → {kinds.replace(' | ', ' or ')}"


def paragraphs(thing):
    """A docstring as Markdown, with its parameters as a list and without its examples."""
    text = NOT_FOR_USERS.sub(".", inspect.getdoc(thing) or "").split("\nExamples\n---")[0]
    for part in filter(None, text.strip().split("\n\n")):
        if not (section := re.match(r"(\w+)\n-+\n", part)):
            yield " ".join(part.split())
            continue
        items = []
        for entry in re.split(r"\n(?! )", part[section.end() :]):
            head, _, meaning = entry.partition("\n")
            names, _, kind = head.partition(" : ")
            raises = "Raises " * (section[1] == "Raises")
            words = [f"- {raises}`{names}`", f"({kind})" * bool(kind), meaning]
            items.append(re.sub(r"\s+", " ", " ".join(words)).strip())
        yield "\n".join(items)


def members(name, cls, described):
    """Attributes and methods. An inherited method is described where it first appears."""
    attributes, methods, elsewhere = [], [], {}
    for key, member in inspect.getmembers(cls):
        if key.startswith("_"):
            continue
        if isinstance(member, property):
            attributes.append(f"`{key}`")
        elif inspect.isfunction(member) or inspect.ismethod(member):
            owner = next(base for base in cls.__mro__ if key in vars(base))
            public = owner.__name__ in ms.__all__
            home = described.setdefault((owner, key), owner.__name__ if public else name)
            if home == name:
                text = "\n".join([call(key, member) + "\\", *paragraphs(member)]).rstrip("\\")
                methods.append("- " + text.replace("\n", "\n  "))
            else:
                elsewhere.setdefault(home, []).append(f"`{key}`")
    if attributes:
        yield f"Attributes: {', '.join(attributes)}."
    if methods:
        yield "\n".join(methods)
    for home, keys in elsewhere.items():
        yield f"As for {link(home)}: {', '.join(keys)}."


def link(name):
    return f"[`{name}`](#{name.lower()})"


def entry(name, described):
    thing = getattr(ms, name)
    yield f"### {name}"
    if inspect.isclass(thing) and issubclass(thing, Exception):
        yield " ".join([f"A `{thing.__base__.__name__}`.", *paragraphs(thing)])
        return
    if not NOT_FOR_USERS.search(inspect.getdoc(thing)):
        yield call(f"ms.{name}", thing)
    yield from paragraphs(thing)
    if inspect.isclass(thing):
        yield from members(name, thing, described)


def reference():
    package = {name: getattr(ms, name).__module__.split(".")[1] for name in ms.__all__}
    index, body, described = ["| Section | Names |", "|---|---|"], [], {}
    for title, packages in SECTIONS.items():
        names = [name for name in package if package[name] in packages]
        names.sort(key=lambda name: (name[0].isupper(), name.lower()))
        index.append(f"| {title} | {', '.join(map(link, names))} |")
        body += [f"## {title}", *(part for name in names for part in entry(name, described))]
    return "\n\n".join([HEAD, "\n".join(index), *body]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
