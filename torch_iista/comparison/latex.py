"""The table of a comparison for LaTeX, with the rules of the package booktabs."""

import re
import unicodedata
from itertools import product

from torch_iista.comparison.results import Results
from torch_iista.comparison.settings import Setting, in_words
from torch_iista.evaluation.scoring import NMSE, title_of_score

#: More values of the first sweep than this continue below, so that the table fits a page's width.
_MOST_COLUMNS = 3
_SPELLED = {
    **{char: "\\" + char for char in "&%$#_{}"},
    **{char: f"${char}$" for char in "<>|"},
    **{char: f"{{{char}}}" for char in "[]*`'"},  # which could join what stands before them
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    '"': "''",
    "−": "$-$",
    "∞": r"$\infty$",
    "‡": r"$^\ddagger$",
    "±": r"$\pm$",
    "×": r"$\times$",
    "·": r"$\cdot$",
    "µ": r"$\mu$",
    "ß": r"\ss{}",
    "ø": r"\o{}",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
_GREEK = dict.fromkeys("αβγδεζηθικμνξπρστυφχψωΓΔΘΞΠΣΦΨΩ", "") | {"λ": "lambda", "Λ": "Lambda"}


def escaped(text: str) -> str:
    r"""Text that pdfLaTeX sets as it stands. A letter that it lacks becomes its Unicode number.

    >>> print(escaped("50% of k_i, γ é 写"))
    50\% of k\_i, $\gamma$ \'{e} U+5199
    """
    spelled = "".join(map(_character, unicodedata.normalize("NFC", text)))
    return re.sub("-(?=-)", "-{}", spelled)  # two hyphens would become a dash


def latex_table(results: Results) -> str:
    """A bare `tabular`, so that the paper can give it a caption of its own."""
    first, *others = results.axes.values() or [[]]
    blocks = -(-len(first) // _MOST_COLUMNS) or 1
    width = -(-len(first) // blocks) or 1
    lines = [
        f"% {escaped('; '.join(map(title_of_score, results.scores)))}: "
        f"the median of {len(results.seeds)} seeds, with their range in brackets.",
        "% A double dagger marks a solver that ran out of steps on some signals.",
        r"% It needs \usepackage{booktabs}. Put \input{table} inside a table environment.",
        f"% In results.csv, its methods are called: {escaped('; '.join(results.methods))}",
        r"{\footnotesize\setlength{\tabcolsep}{4pt}%",
        rf"\begin{{tabular}}{{@{{}}l{'r@{~}l' * width}@{{}}}}",
        r"\toprule",
    ]
    parts = product(results.scores, product(*others), range(blocks))
    for index, (score, rest, block) in enumerate(parts):
        values = first[block * width : (block + 1) * width]
        settings: list[Setting] = [(value, *rest) for value in values] if first else [()]
        is_named = first and results.scores != [NMSE]
        corner = ", ".join(filter(None, [title_of_score(score) * bool(is_named), in_words(rest)]))
        lines += [r"\midrule"] * bool(index) + _block(results, settings, corner, score)
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}}", ""])


def _block(results: Results, settings: list[Setting], corner: str, score: str) -> list[str]:
    headings = [escaped(in_words(each[:1]) or title_of_score(score)) for each in settings]
    header = [escaped(corner or "method"), *(rf"\multicolumn{{2}}{{c}}{{{h}}}" for h in headings)]
    rows = []
    for method, title in results.titles.items():
        cells = [escaped(title)]
        for median, extent in (results.entry(method, each, score) for each in settings):
            extent = escaped(extent.replace(" to", ","))
            cells += [escaped(median), rf"{{\scriptsize {extent}}}" if extent else ""]
        rows += [" & ".join(cells) + r" \\"] if any(cells[1:]) else []
    return [" & ".join(header) + r" \\", r"\midrule", *rows]


def _character(char: str) -> str:
    if char in _SPELLED:
        return _SPELLED[char]
    if char.isascii():
        return char if char.isprintable() else " "
    if char in _GREEK:
        _, case, *_, name = unicodedata.name(char).split()
        return f"$\\{_GREEK[char] or (name.lower() if case == 'SMALL' else name.title())}$"
    letter, *marks = list(unicodedata.normalize("NFD", char))
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    return f"U+{ord(char):04X}"
