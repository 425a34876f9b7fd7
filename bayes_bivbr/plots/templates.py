"""Filling the templates of the HTML pages. Whatever a user named stays text."""

from collections.abc import Mapping
from importlib.resources import files
from typing import Any

import jinja2

from bayes_bivbr._utils.files import PathLike, write_bytes
from bayes_bivbr.errors import printable


def _shown(value: Any) -> Any:
    """What a page shows of a value. Text that is marked as HTML has been through here."""
    return printable(value, keep_lines=True) if type(value) is str else value


def write_html(path: PathLike, template: str, content: Mapping[str, Any]) -> None:
    """`template` is a file beside this one."""
    source = (files("bayes_bivbr.plots") / template).read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, finalize=_shown)
    write_bytes(path, environment.from_string(source).render(content).lstrip().encode())
