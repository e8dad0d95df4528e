"""Any text as LaTeX that pdflatex sets without further packages."""

# ruff: noqa: RUF001

import re
import unicodedata

_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER ([A-Z]+)")
# TeX has no command for a Greek letter that looks like a Latin one.
_LIKE_LATIN = {
    name: name[0]
    for name in ("Alpha", "Beta", "Epsilon", "Zeta", "Iota", "Kappa", "Mu", "Nu", "Omicron", "Tau")
} | {"Eta": "H", "Rho": "P", "Chi": "X", "omicron": "o"}
# Each word is a character, and then its command.
_SIGNS = (
    "≤leq ≥geq ⩽leq ⩾geq ≦leq ≧geq ≠neq ≈approx ≃simeq ≅cong ≡equiv ≪ll ≫gg ∝propto ∓mp ∞infty "
    "√surd ∑sum ∏prod ∫int ∂partial ∇nabla ∆Delta ∈in ∉notin ∩cap ∪cup ⊂subset ⊃supset ∅emptyset "
    "∧wedge ∨vee ⊥perp ⋅cdot ∙bullet ∗ast ∼sim ↔leftrightarrow ⇒Rightarrow ⇐Leftarrow "
    "⇔Leftrightarrow ℓell ςvarsigma ϵepsilon ϑvartheta ϕphi ϱvarrho ϖvarpi"
)
# The default font encoding lacks these, and T1 has them.
_IN_T1 = (
    "«guillemotleft »guillemotright ‹guilsinglleft ›guilsinglright ‚quotesinglbase "
    "„quotedblbase ÐDH ðdh ÞTH þth ĐDJ đdj ŊNG ŋng"
)
_COMMANDS = {
    **{char: "\\" + char for char in "_%&#${}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    # At the start of a row these would be read as arguments of the line break before them.
    "[": "{[}",
    "*": "{*}",
    "\N{MINUS SIGN}": "$-$",
    "\N{OGONEK}": r"\UseTextAccent{T1}{\k}{}",
    "\N{PRIME}": "$'$",
    "\N{DOUBLE PRIME}": "$''$",
    **{word[0]: f"$\\{word[1:]}$" for word in _SIGNS.split()},
    **{word[0]: rf"\UseTextSymbol{{T1}}{{\{word[1:]}}}" for word in _IN_T1.split()},
}
# What LaTeX itself reads: Latin letters but for a few, dashes, quotes and some signs.
_KNOWN = re.compile("(?![ĦħĸĿŀŉŦŧ\u017f])[ -~\xa1-\u017f\u2010-\u2015\u2018\u2019“”†‡•…‰€™←↑→↓]")
# Other scripts are set if the engine or the preamble knows them; otherwise the second argument is.
_MACRO = r"\penalizedgchar"
_DEFINITION = (
    rf"\providecommand{{{_MACRO}}}[2]{{\ifnum0\ifdefined\Umathchar1\fi\ifdefined\CJKfamily1\fi"
    r"\ifcsname u8:\detokenize{#1}\endcsname1\fi>0 #1\else#2\fi}"
)


def _character(char: str) -> str:
    if char in _COMMANDS:
        return _COMMANDS[char]
    base, *marks = list(unicodedata.normalize("NFD", char))
    if marks == ["\N{COMBINING OGONEK}"]:
        return rf"\UseTextAccent{{T1}}{{\k}}{{{base}}}"
    if _KNOWN.fullmatch(char):
        return char
    if (category := unicodedata.category(char)) in ("Cc", "Zs", "Zl", "Zp"):
        return "~" if char == "\N{NO-BREAK SPACE}" else " "
    if category == "Cf":  # invisible, such as a byte order mark
        return ""
    if "\u0391" <= char <= "\u03c9" and (greek := _GREEK.fullmatch(unicodedata.name(char, ""))):
        name = greek[2].replace("LAMDA", "LAMBDA").title()
        name = name.lower() if greek[1] == "SMALL" else name
        return _LIKE_LATIN.get(name, f"$\\{name}$")
    plain = unicodedata.normalize("NFKD", char)
    if (form := unicodedata.decomposition(char)).startswith(("<super>", "<sub>")):
        return rf"\text{form[1 : form.index('>')]}script{{{''.join(map(_character, plain))}}}"
    code = f"{{[}}U+{ord(char):04X}]"
    if category == "Cs":  # half of a pair, which no file can hold
        return code
    # A letter can do without its accents; a sign with a stroke through it means the opposite.
    is_letter = category[0] == "L" and bool(marks) and base.isascii()
    return f"{_MACRO}{{{char}}}{{{base if is_letter else code}}}"


def escape(text: str) -> str:
    escaped = "".join(map(_character, unicodedata.normalize("NFC", text)))
    return re.sub(r"(^|\{\[\}|[( ])-(?=\w)", r"\1$-$", escaped)


def with_definitions(source: str) -> str:
    """Escaped text, after the definition of any macro of ours that it uses."""
    return f"{_DEFINITION}%\n{source}" if _MACRO in source else source
