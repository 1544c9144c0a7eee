"""For the site: take in the files outside docs/ that pages link to, and list the public names."""

import re
from pathlib import Path

from mkdocs.structure.files import File

import fudge_cvx as fc

ROOT = Path(__file__).parent.parent


def on_files(files, config):
    pages = "".join(page.read_text("utf-8") for page in (ROOT / "docs").glob("*.md"))
    for path in set(re.findall(r"\]\(\.\./([^)#]+)", pages)):
        if (ROOT / path).is_file():  # or else the link is reported as broken
            files.append(File.generated(config, path, abs_src_path=str(ROOT / path)))
    return files


def on_page_markdown(markdown, **_):
    public = [getattr(fc, name) for name in fc.__all__ if name != "plot"]
    public.sort(key=lambda thing: (thing.__module__, thing.__name__))
    entries = [f"::: {thing.__module__}.{thing.__name__}" for thing in public]
    entries.append("::: fudge_cvx.plot")
    return markdown.replace("](../", "](").replace("<!-- public names -->", "\n\n".join(entries))
