"""Tables as Markdown and as LaTeX, in which users' text stays text."""

import re

Table = tuple[str, list[dict[str, str]]]  # a caption, and rows of cells by their heading

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}"}
_LATEX |= {character: f"\\{character}" for character in "&%$#_{}"}
_LONG_CELL = 28  # such a column wraps


def _markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~#!])", r"\\\1", " ".join(text.split()))


def _latex_text(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in " ".join(text.split()))


def as_markdown(tables: list[Table]) -> str:
    parts = []
    for caption, rows in tables:
        lines = [map(_markdown_text, rows[0]), ["---"] * len(rows[0]), *(map(_markdown_text, r.values()) for r in rows)]
        parts.append(f"{_markdown_text(caption)}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines))
    return "\n".join(parts)


def as_latex(tables: dict[str, Table]) -> str:
    """Each gets the label tab:KEY."""
    parts = ["% Needs the packages booktabs and tabularx.\n"]
    for label, (caption, rows) in tables.items():
        is_long = [max(len(heading), *(len(row[heading]) for row in rows)) > _LONG_CELL for heading in rows[0]]
        columns = "".join(r">{\raggedright\arraybackslash}X" if long else "l" for long in is_long)
        kind, width = ("tabularx", r"{\linewidth}") if any(is_long) else ("tabular", "")
        head, *body = (" & ".join(map(_latex_text, cells)) + r" \\" for cells in (rows[0], *(r.values() for r in rows)))
        lines = [
            r"\begin{table}\centering\footnotesize",
            rf"\caption{{{_latex_text(caption)}}}",
            rf"\label{{tab:{label}}}",
        ]
        lines += [rf"\begin{{{kind}}}{width}{{{columns}}}", r"\toprule", head, r"\midrule", *body, r"\bottomrule"]
        parts.append("\n".join([*lines, rf"\end{{{kind}}}", r"\end{table}", ""]))
    return "\n".join(parts)
