"""Format text and numbers as LaTeX that compiles without any packages."""

import re
import unicodedata

_WORDS = ("backslash", "asciitilde", "asciicircum", "less", "greater", "bar")
_ESCAPES = {char: rf"\text{word}{{}}" for char, word in zip("\\~^<>|", _WORDS, strict=True)}
_ESCAPES |= {char: f"\\{char}" for char in "&%$#_{}"}
_LETTERS = {"ß": "ss", "ø": "o", "Ø": "O", "æ": "ae", "Æ": "AE", "œ": "oe", "Œ": "OE", "ł": "l", "Ł": "L"}
_ESCAPES |= {char: f"\\{name}{{}}" for char, name in _LETTERS.items()}
_ESCAPES |= {"\N{EN DASH}": "--", "\N{EM DASH}": "---", "“": "``", "”": "''", "…": r"\dots{}"}
_ESCAPES |= {"\N{LEFT SINGLE QUOTATION MARK}": "`", "\N{RIGHT SINGLE QUOTATION MARK}": "'"}
_SYMBOLS = {"\N{MINUS SIGN}": "-", "\N{MULTIPLICATION SIGN}": r"\times", "±": r"\pm", "·": r"\cdot"}
_SYMBOLS |= {"≤": r"\leq", "≥": r"\geq", "≈": r"\approx", "≠": r"\neq", "∞": r"\infty", "→": r"\to"}
_SYMBOLS |= {"°": r"^\circ", "ε": r"\varepsilon", "ϵ": r"\epsilon", "†": r"\dagger"}
_CAPITALS = "gamma delta theta lambda xi pi sigma upsilon phi psi omega"  # the others look like Latin ones
_SYMBOLS |= {
    unicodedata.lookup(f"GREEK {case} LETTER {name.replace('lambda', 'lamda')}"): f"\\{spell(name)}"
    for case, spell, names in (
        ("SMALL", str.lower, f"{_CAPITALS} alpha beta zeta eta iota kappa mu nu rho tau chi"),
        ("CAPITAL", str.title, _CAPITALS),
    )
    for name in names.split()
}
# By the code of the combining mark.
_ACCENTS = {0x300: "`", 0x301: "'", 0x302: "^", 0x303: "~", 0x304: "=", 0x306: "u", 0x307: "."}
_ACCENTS |= {0x308: '"', 0x30A: "r", 0x30B: "H", 0x30C: "v", 0x327: "c"}


def _character(char: str) -> str:
    if char in _ESCAPES or char.isascii():
        return _ESCAPES.get(char, char)
    plain = unicodedata.normalize("NFKD", char)
    base, marks = plain[0], plain[1:]
    if symbol := _SYMBOLS.get(char) or _SYMBOLS.get(plain):
        return f"${{{symbol}}}$"
    if script := {"<super>": "^", "<sub>": "_"}.get(unicodedata.decomposition(char).partition(" ")[0]):
        return rf"${{}}{script}{{\mbox{{\scriptsize {text(plain)}}}}}$"
    if base.isascii() and base.isalpha() and len(marks) == 1 and ord(marks[0]) in _ACCENTS:
        return f"\\{_ACCENTS[ord(marks[0])]}{{{base}}}"
    # XeLaTeX and LuaLaTeX take any character. pdfLaTeX would stop, so it prints the code point.
    return rf"{{\ifdefined\Umathchar {char}\else [U+{ord(char):04X}]\fi}}"


def text(words: str) -> str:
    """Escape text so that LaTeX prints it literally. A hyphen before a number becomes a minus sign."""
    apart = re.split("(?<=-)(?=-)", unicodedata.normalize("NFC", words))  # two hyphens would become a dash
    escaped = "{}".join("".join(map(_character, part)) for part in apart)
    return re.sub(r"(?<![^\s=\[(])-(?=\d)", "$-$", escaped)


def math(numbers: str) -> str:
    """Return numbers as mathematics. An exponent such as e-05 becomes a power of ten."""
    powers = re.sub(r"e([+-]?\d+)", lambda match: rf" \times 10^{{{int(match[1])}}}", numbers)
    return "$" + powers.replace(" [", r"\ [") + "$"
