"""The HTML of a report. All text passes through `escape` here, and the page may run and fetch nothing."""

import base64
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from html import escape

from matplotlib.figure import Figure

from raysampler.analysis.figures.style import WIDTH, png

_DPI = 130
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 62rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin-bottom: .5rem }
h2 { border-bottom: 1px solid #ccc; margin-top: 2.5rem }
h3 { font-size: 1.05rem; margin: 2rem 0 .3rem; break-after: avoid }
nav a { margin-right: 1.2rem; color: #0072B2 }
code { background: #0000000f; padding: .1em .3em; border-radius: 3px; font-size: .9em }
.verdict { border-left: 6px solid #D55E00; background: #fdf1e8; padding: .2rem 1rem; margin: 1rem 0 }
.verdict.converged { border-color: #009E73; background: #e9f7f2 }
.verdict p:first-child { font-weight: 600 }
figure { margin: 0; break-inside: avoid }
img { max-width: 100%; display: block; margin: auto }
figcaption, .note { color: #555; font-size: .9rem }
.table { overflow-x: auto }
table { border-collapse: collapse; font-size: .85rem; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .6rem; border-bottom: 1px solid #e4e4e4; text-align: left; vertical-align: top }
tbody th { font-weight: normal; min-width: 11rem }
.numbers td, .numbers thead th + th { text-align: right; white-space: nowrap }
.marked { background: #fdf1e8; font-weight: 600 }
"""


def document(title: str, opening: str, sections: Mapping[str, str]) -> str:
    links = "".join(f'<a href="#part{at}">{escape(name)}</a>' for at, name in enumerate(sections))
    parts = (f'<h2 id="part{at}">{escape(name)}</h2>\n{body}' for at, (name, body) in enumerate(sections.items()))
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">\n'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{escape(title)}</h1>\n{opening}\n<nav>{links}</nav>\n{''.join(parts)}</body></html>\n"
    )


def verdict_box(lines: Sequence[str], converged: bool) -> str:
    """Indented lines become a list."""
    body = "".join(f"<ul><li>{escape(line.strip())}</li></ul>" if line[0] == " " else paragraph(line) for line in lines)
    return f'<div class="verdict{" converged" * converged}">{body.replace("</ul><ul>", "")}</div>\n'


def heading(text: str) -> str:
    return f"<h3>{escape(text)}</h3>\n"


def paragraph(text: str) -> str:
    return f"<p>{_prose(text)}</p>\n"


def note(text: str) -> str:
    return f'<p class="note">{_prose(text)}</p>\n'


def picture(figure: Figure, description: str) -> str:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # one for each letter that the font lacks
        data = base64.b64encode(png(figure, _DPI)).decode()
    width = round(992 * figure.get_figwidth() / WIDTH)
    return (
        f'<figure><img alt="{escape(description)}" width="{width}" src="data:image/png;base64,{data}">\n'
        f"<figcaption>{_prose(str(figure.get_label()))}</figcaption></figure>\n"
    )


def table(rows: Iterable[Sequence[str]], header: Sequence[str] = (), marked: Iterable[str] = ()) -> str:
    """Rows led by their names, of which some are `marked`. With a header, the rest are numbers."""
    marked, lines = set(marked), []
    for name, *cells in rows:
        opening = '<tr class="marked">' if name in marked else "<tr>"
        lines.append(f"{opening}<th>{escape(name)}</th>{''.join(f'<td>{escape(cell)}</td>' for cell in cells)}</tr>\n")
    top = f"<thead><tr>{''.join(f'<th>{escape(name)}</th>' for name in header)}</tr></thead>" if header else ""
    return (
        f'<div class="table{" numbers" * bool(header)}"><table>{top}<tbody>\n{"".join(lines)}</tbody></table></div>\n'
    )


def _prose(text: str) -> str:
    return re.sub("`([^`]+)`", r"<code>\1</code>", escape(text))
