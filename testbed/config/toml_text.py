"""Reading TOML as editors and shells really save it, with errors that name the line."""

import re
import tomllib
from pathlib import Path
from typing import Any

from sdr.text import decode

MAX_CONFIG_BYTES = 1 << 20

_STRING_OR_COMMENT = re.compile(r""""(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*""")
_HINTS = (
    ("[\u2018\u2019\u201c\u201d\u201e\u00ab\u00bb]", 'a curly quote; type straight quotes (")'),
    ("[\u2212\u2013\u2014]", "a typographic dash; type a plain minus (-)"),
    (r"=\s*[-+]?\d+,\d", "a comma in a number; write decimals with a point, thousands without"),
    (r"[=\[,]\s*[-+]?[\d.]+\s*:", 'a range; put it in quotes, as in "0:2:20"'),
    (r"[=\[,]\s*[-+]?[\d.]+\s*[^\W\d_e]", 'a unit; put the value in quotes, as in "2.4 GHz"'),
    (r"=\s*[^\W\d]", 'a bare word; put names in quotes, as in "max-min", and write true or false'),
)


def _plain_spaces(text: str) -> str:
    """`text` with pasted no-break and zero-width spaces made plain, outside strings."""
    odd = f"({_STRING_OR_COMMENT.pattern})|[\u00a0\u202f\u2009\u200b\u3000]"
    return re.sub(odd, lambda match: match[1] or " ", text)


def _explain(error: tomllib.TOMLDecodeError, lines: list[str]) -> str:
    found = re.search(r"\(at line (\d+)", str(error))
    number = min(int(found[1]) if found else len(lines), len(lines))
    line = lines[number - 1].strip()
    cause = re.sub(r" \(at .*\)$", "", str(error))
    if re.search("overwrite|twice|Duplicate", cause):
        cause = "a duplicate key or section; keep only one"
    elif "\\" in line:
        cause = "a backslash; write paths with / or in single quotes"
    else:
        code = _STRING_OR_COMMENT.sub('""', line)
        cause = next((hint for pattern, hint in _HINTS if re.search(pattern, code)), cause)
    return f"line {number}: {cause}: {line[:120]}"


def read_toml(path: Path) -> tuple[dict[str, Any], list[str]]:
    """The file's table and its lines."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_CONFIG_BYTES + 1)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}. Check the path") from error
    if len(raw) > MAX_CONFIG_BYTES:
        raise ValueError(f"{path} is over 1 MiB, the limit for a config. Is it the right file?")
    text = _plain_spaces(decode(raw).rstrip("\x1a"))
    lines = text.rstrip("\n").split("\n")
    for number, line in enumerate(lines, 1):
        # A stray byte in a comment changes nothing; anywhere else its meaning would be a guess.
        if "\ufffd" in _STRING_OR_COMMENT.sub(lambda m: "" if m[0][0] == "#" else m[0], line):
            raise ValueError(f"{path}, line {number}: not UTF-8 or UTF-16 text. Save it as UTF-8")
    try:
        return tomllib.loads(text), lines
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path}, {_explain(error, lines)}") from error
    except (RecursionError, ValueError) as error:
        raise ValueError(f"{path} has a value too long or too deeply nested") from error


def plain_key(key: str) -> str:
    """A key in its one spelling: lower case, with underscores. An option keeps its case.

    >>> plain_key("Link.SNR-dB"), plain_key("Precoder.Options.numIter")
    ('link.snr_db', 'precoder.options.numIter')
    """
    plain = key.strip().replace("-", "_")
    option = re.match(r"(sweep\.)?precoder\.options\.", plain, re.IGNORECASE)
    return option[0].lower() + plain[option.end() :] if option else plain.lower()


def lines_of(key: str, lines: list[str]) -> list[int]:
    """The numbers of the lines that set the dotted `key`."""
    section, found = "", []
    for number, line in enumerate(lines, 1):
        if header := re.match(r"\s*\[([\w\s.-]+)\]", line):
            section = plain_key(header[1]) + "."
        elif (name := re.match(r"""([\w\s."'-]+)=""", line)) and key == section + plain_key(
            re.sub("[\"']", "", name[1])
        ):
            found.append(number)
    return found


def parse_value(text: str) -> Any:
    """A value as typed after `--set KEY=`: a TOML value, or a word or list without quotes.

    >>> parse_value("1e3"), parse_value("max-min"), parse_value("[zf, -5]"), parse_value("True")
    (1000.0, 'max-min', ['zf', -5], True)
    """
    text = text.strip()
    if re.fullmatch(r"[\d.:]+:[\d.]+", text):  # a range, which TOML could read as a time of day
        return text
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        pass
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if re.fullmatch(r"\[[^\[\]]*\]", text):
        return [parse_value(item) for item in text[1:-1].split(",") if item.strip()]
    try:
        return float(text)
    except ValueError:
        return text
