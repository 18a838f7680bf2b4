"""Adds to the manual's site the pages that are not in docs/: the README, CONTRIBUTING, and the docstrings."""

import importlib
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent
_MOVED = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
_PARTS = ("sklearn", "plot", "baselines", "gallery", "theory")
_MODULES = ("superfast_lra", "storage_adapters", *(f"superfast_lra.{name}" for name in _PARTS))


def _docstring_page() -> str:
    lines = ["# Functions and classes"]
    for module in _MODULES:
        names = [name for name in importlib.import_module(module).__all__ if not name.startswith("_")]
        lines += [f"## {module}", *(f"::: {module}.{name}" for name in names)]
    return "\n\n".join(lines)


def on_files(files: Files, config: Any) -> Files:
    for name, page in _MOVED.items():
        text = (ROOT / name).read_text(encoding="utf-8").replace("](docs/", "](")
        files.append(File.generated(config, page, content=text))
    files.append(File.generated(config, "functions.md", content=_docstring_page()))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    for name, page in _MOVED.items():
        markdown = markdown.replace(f"](../{name}", f"]({page}").replace(f"]({name}", f"]({page}")
    return markdown
