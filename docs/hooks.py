"""What mkdocs needs beyond its plugins to build this manual."""

import inspect
import re
from typing import Any

import griffe
from latex2mathml.converter import convert


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Turn fences of `math` into MathML, which a browser shows with no script and no network."""

    def block(match: re.Match[str]) -> str:
        return f'<div class="formula">{convert(match[1], display="block")}</div>'

    return re.sub(r"^```math\n(.*?)^```", block, markdown, flags=re.DOTALL | re.MULTILINE)


class Docstrings(griffe.Extension):
    """Adjust what the source says before it is shown."""

    def on_object(self, *, obj: griffe.Object, **_: Any) -> None:
        """Take docstrings that a decorator sets, and have examples shown as code."""
        if obj.docstring is None:
            return
        if any("_documented_by" in str(d.value) for d in getattr(obj, "decorators", ())):
            obj.docstring.value = inspect.getdoc(griffe.dynamic_import(obj.path))
        obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        """A dataclass's private fields are no arguments for users."""
        if init := cls.members.get("__init__"):
            public = (p for p in init.parameters if not p.name.startswith("_"))
            init.parameters = griffe.Parameters(*public)
