"""Lets MkDocs build pages that also read well in the repository.

The README becomes the home page, the files that pages link to are copied in, and equations become
MathML, which needs no script.
"""

import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
LINKED = ("figures/*.png", "models/*.toml", "notebooks/*.ipynb")


def on_files(files: Files, config: Any) -> Files:
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for path in (path for pattern in LINKED for path in ROOT.glob(pattern)):
        place = path.relative_to(ROOT).as_posix()
        files.append(File.generated(config, place, abs_src_path=str(path)))
    return files


def _equation(found: re.Match[str]) -> str:
    """The parts that stand side by side wrap on a narrow screen."""
    parts = "".join(convert(part, display="block") for part in found[1].split(r"\qquad"))
    style = (
        "display: flex; flex-wrap: wrap; gap: .6em 2em; justify-content: center; overflow-x: auto"
    )
    return f'<div style="{style}; padding: .4em 0; font-size: 1.15em">{parts}</div>'


def on_page_markdown(markdown: str, **_: Any) -> str:
    return re.sub(r"^\$\$(.+)\$\$$", _equation, markdown.replace("](../", "]("), flags=re.MULTILINE)
