"""Turns the output of `tmux capture-pane -e -p` into an SVG. The argument is the command shown."""

import re
import sys
from collections.abc import Iterator
from html import escape

COLUMN, LINE, MARGIN = 7.8, 18, 16
PAPER, INK, WARNING = "#161b22", "#d1d7e0", "#d29922"
FONT = "ui-monospace,Menlo,Consolas,'DejaVu Sans Mono',monospace"

# The terminal's codes for the styles that `top` uses, and the codes that end some.
STYLES = {"1": "bold", "2": "dim", "7": "reversed", "33": "yellow", "38;5;3": "yellow"}
ENDINGS = {"0": {*STYLES.values()}, "22": {"bold", "dim"}, "27": {"reversed"}, "39": {"yellow"}}
ATTRIBUTES = {"bold": ' font-weight="bold"', "dim": ' opacity=".6"'}


def runs(screen: str) -> Iterator[tuple[int, int, str, set[str]]]:
    """Pieces of text in one style, each after its row and column. A style outlasts its line."""
    styles: set[str] = set()
    for row, line in enumerate(screen.splitlines()):
        column = 0
        for codes, text in re.findall(r"\x1b\[([\d;]*)m|([^\x1b]+)", line):
            if text:
                yield row, column, text, styles
                column += len(text)
                continue
            for code in re.findall(r"[34]8;5;\d+|\d+", codes or "0"):
                styles = styles | {STYLES[code]} if code in STYLES else styles
                styles = styles - ENDINGS.get(code, set())


def svg(screen: str) -> str:
    pieces = [piece for piece in runs(screen) if piece[2].strip()]
    width = round(COLUMN * max(column + len(text) for _, column, text, _ in pieces)) + 2 * MARGIN
    height = LINE * (pieces[-1][0] + 1) + 2 * MARGIN
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}"'
        f' viewBox="0 0 {width} {height}" font-family="{FONT}" font-size="13" fill="{INK}">',
        f'<rect width="{width}" height="{height}" rx="8" fill="{PAPER}"/>',
    ]
    for row, column, text, styles in pieces:
        top = MARGIN + row * LINE
        attributes = "".join(ATTRIBUTES.get(style, "") for style in sorted(styles))
        if "reversed" in styles:
            box = f'x="{MARGIN - 4}" y="{top}" width="{width - 2 * MARGIN + 8}" height="{LINE}"'
            lines.append(f"<rect {box}/>")
            attributes += f' fill="{PAPER}"'
        elif "yellow" in styles:
            attributes += f' fill="{WARNING}"'
        # Each cell of a table is placed by itself, so that they line up in any font.
        cells = "".join(
            f'<tspan x="{MARGIN + (column + cell.start()) * COLUMN:.0f}">{escape(cell[0])}</tspan>'
            for cell in re.finditer(r"\S+( \S+)*", text)
        )
        lines.append(f'<text y="{top + LINE - 5}"{attributes}>{cells}</text>')
    return "\n".join([*lines, "</svg>"])


if __name__ == "__main__":
    print(svg(f"$ {sys.argv[1]}\n\n{sys.stdin.read()}"))
