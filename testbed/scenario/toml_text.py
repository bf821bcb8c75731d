"""A scenario's TOML text, and the place of each key in it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from nodes.errors import InputError
from testbed.files import text

MAX_SCENARIO_BYTES = text.MIB

LISTS_OF_TABLES = ("nodes", "sim.faults")

# Table and key names, with the position in any list on the way.
Key = tuple[str | int, ...]

_TABLE = re.compile(r"\s*(\[\[?)([\w\s.\"'-]+)\]\]?\s*(#.*)?")
_ASSIGNMENT = re.compile(r"\s*([\w\"'-][\w\s.\"'-]*)=")
_SYNTAX_HINTS = {
    r"[“”„‘’]": 'Use straight quotation marks: ".',
    text.UNREADABLE: "Save the file as UTF-8.",
    r"[\u2212\u2013\u00a0\u200b]": "Retype the line: a character in it only looks plain.",
    r'=\s*"[^"]*\\': "Write a path with forward slashes, or between 'single quotes'.",
    r"=\s*[+-]?\d+,\d": "Write a decimal point, and put a list in [brackets].",
    r"=\s*(True|False|TRUE|FALSE|yes|no|on|off)\b": "Write true or false, in lower case.",
    r"=\s*[+-]?[\d.]+\s*[a-df-zA-DF-Zµ]": "Leave out the unit: the key's name gives it.",
    r"=\s*[+-]?(\.\d|\d+\.(\D|$))": "Put a digit on each side of the decimal point.",
    r"=\s*\[?\s*[A-Za-z./~]": 'Put text in "quotation marks".',
    r"=\s*(#|$)": "Give the key a value, or remove the line.",
}


class BadKey(Exception):
    """A problem with one key. The loader adds the file and the line."""

    def __init__(self, key: Key | str, problem: str) -> None:
        self.key: Key = tuple(key.split(".")) if isinstance(key, str) else key
        self.problem = problem
        super().__init__(f"{dotted(self.key)} {problem}")


def dotted(key: Key) -> str:
    """A key as messages name it, such as `nodes[2].name`."""
    shown = ""
    for part in key:
        if isinstance(part, int):
            shown += f"[{part}]"
        else:
            shown += f".{part if re.fullmatch(r'[A-Za-z0-9_-]{1,70}', part) else text.quote(part)}"
    return shown.removeprefix(".") or "The scenario"


def read_toml(path: Path) -> tuple[dict[str, Any], str]:
    """The file's tables, and its text."""
    # Every key has a default, so an empty file is a scenario too.
    if path.is_file() and path.stat().st_size == 0:
        return {}, ""
    content = text.decode(text.read_bytes(path, MAX_SCENARIO_BYTES), path)
    try:
        return tomllib.loads(content), content
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(path, content, str(error)) from None
    except (RecursionError, ValueError):
        raise InputError(
            f"{path}: a value is nested too deeply, or has too many digits. Shorten it."
        ) from None


def _syntax_error(path: Path, content: str, message: str) -> InputError:
    """Turn the TOML parser's message into one that quotes the line, and guesses the fix."""
    lines = content.rstrip("\n").split("\n")
    found = re.search(r"\(at line (\d+)", message)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1].strip()
    if re.search("overwrite|twice", message) and (name := _list_of_tables(line)):
        hint = f"Write [[{name}]], with two brackets on each side, above every entry."
    elif re.search("overwrite|twice", message):
        hint = "Give each key and each [table] once."
    else:
        hint = next(
            (hint for pattern, hint in _SYNTAX_HINTS.items() if re.search(pattern, line[:500])),
            "Write each line as key = value, and close every quotation mark and bracket.",
        )
    cause = message.partition(" (at ")[0]
    return InputError(f"{path}, line {number}: {text.quote(line)} is not TOML: {cause}. {hint}")


def _list_of_tables(line: str) -> str | None:
    """The name of the list of tables whose header this line is, with one bracket or two."""
    header = _TABLE.fullmatch(line[:500])
    name = dotted(_parts(header[2])) if header else None
    return name if name in LISTS_OF_TABLES else None


def line_of(content: str, key: Key) -> int | None:
    """The line that sets a key, or else its table's. `tomllib` keeps no positions."""
    lines: dict[Key, int] = {}
    table: Key = ()
    entries: dict[Key, int] = {}
    in_long_text = False
    for number, line in enumerate(content.split("\n"), start=1):
        if not in_long_text:
            if match := _TABLE.fullmatch(line[:500]):
                table = _parts(match[2])
                lines.setdefault(table, number)
                if match[1] == "[[":
                    entries[table] = entries.get(table, -1) + 1
                    table = (*table, entries[table])
                    lines[table] = number
            elif match := _ASSIGNMENT.match(line[:500]):
                lines.setdefault((*table, *_parts(match[1])), number)
        in_long_text ^= (line.count('"""') + line.count("'''")) % 2 == 1
    wanted = tuple(part.lower() if isinstance(part, str) else part for part in key)
    return next((lines[wanted[:n]] for n in range(len(key), 0, -1) if wanted[:n] in lines), None)


def _parts(name: str) -> Key:
    return tuple(part.strip().strip("\"'").lower() for part in name.split("."))
