"""The parts of a self-contained HTML page. All that is passed in as text stays text."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Literal

from matplotlib.figure import Figure

from torch_iista.files.atomic import write_text
from torch_iista.files.options import printable


def write(path: Path, title: str, body: Iterable[str]) -> None:
    template = Template(files(__package__).joinpath("report.html").read_text("utf-8"))
    content = template.substitute(title=escape(printable(title)), body="\n".join(body))
    write_text(path, content)


def tag(name: str, text: str) -> str:
    return f"<{name}>{escape(printable(text))}</{name}>"


def facts(labelled: Mapping[str, str]) -> str:
    pairs = "\n".join(tag("dt", label) + tag("dd", fact) for label, fact in labelled.items())
    return f"<dl>\n{pairs}\n</dl>"


def notes(texts: Iterable[str]) -> str:
    return "\n".join(["<ul>", *(tag("li", text) for text in texts), "</ul>"])


def table(header: Sequence[str], rows: Iterable[Sequence[str]], ends_in_prose: bool = False) -> str:
    def row(cell: str, texts: Sequence[str]) -> str:
        return f"<tr>{''.join(tag(cell, text) for text in texts)}</tr>"

    body = "\n".join(row("td", each) for each in rows)
    content = f"<thead>{row('th', header)}</thead>\n<tbody>\n{body}\n</tbody>"
    return f'<div class="table{" prose" * ends_in_prose}"><table>{content}</table></div>'


def figure(caption: str, picture: str) -> str:
    return f"<figure>{tag('figcaption', caption) if caption else ''}{picture}</figure>"


def image(drawing: Figure, kind: Literal["png", "svg"]) -> str:
    content = io.BytesIO()
    drawing.savefig(content, format=kind)
    media = {"png": "image/png", "svg": "image/svg+xml"}[kind]
    return f'<img alt="" src="data:{media};base64,{base64.b64encode(content.getvalue()).decode()}">'
