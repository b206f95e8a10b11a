"""Tell what a text file holds, and name the formats that lpmdp does not read, each with a way in."""

import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from lpmdp.errors import InputError
from lpmdp.files import products
from lpmdp.files.spreadsheets import DELIMITERS, TITLE_ROWS, find_header
from lpmdp.files.text import encoding_of, head_of
from lpmdp.systems.table.columns import HEADERS

COLUMNS = (*HEADERS, *products.RATES, products.TARGET, *products.NAMES)
"""The headings of the tables that hold a model."""
AS_TABLE = "a CSV table with the columns state, action, next_state, probability and cost"
AS_WORKBOOK = "Save it as .xlsx or CSV."
AS_ARRAYS = "and pass the arrays to lpmdp.MDP.from_mdptoolbox or from_quantecon."
AS_FRAME = "Read it with pandas, and pass the frame to lpmdp.MDP.from_transitions."
NO_MODEL = "It has lost the states and actions. Give the model that it came from, or its .csv or .drn export."


def _by_storm(arguments: str) -> str:
    return f"Convert it with Storm, and give lpmdp the result: storm {arguments} --exportbuild model.drn"


@dataclass(frozen=True)
class Foreign:
    name: str
    suffixes: str
    way_in: str
    start: bytes | None = None
    """What a binary file starts with."""
    mark: str | None = None
    """A pattern for a line that gives a text file away."""


FOREIGN = (
    Foreign(
        "a JANI model",
        ".jani",
        _by_storm("--jani FILE --buildfull"),
        mark=r'(.*[{,])?[ \t]*"jani-version"\s*:',
    ),
    Foreign(
        "a PRISM model",
        ".prism .pm .nm .sm",
        _by_storm("--prism FILE --buildfull"),
        mark=r"endmodule\b",
    ),
    Foreign(
        "part of a model in the explicit format of PRISM or Storm",
        ".tra .sta .lab .srew .trew .rew",
        f"The lines of the .tra file, with their costs added, make {AS_TABLE}.",
    ),
    Foreign(
        "a model in Cassandra's POMDP format",
        ".pomdp .mdp",
        f"If its states are observed, write its T and R entries as {AS_TABLE}. lpmdp solves no POMDP.",
        mark=r"values[ \t]*:[ \t]*(reward|cost)\s*$",
    ),
    Foreign("a POMDPX model", ".pomdpx", f"If its states are observed, write it as {AS_TABLE}."),
    Foreign("an RDDL or PDDL model", ".rddl .pddl .ppddl", "Give its step function to lpmdp.MDP.explore."),
    Foreign("a MATLAB file", ".mat", f"Read it with scipy.io.loadmat, {AS_ARRAYS}", b"MATLAB "),
    Foreign("a NumPy file", ".npz .npy", f"Read it with numpy.load, {AS_ARRAYS}", b"\x93NUMPY"),
    Foreign("an HDF5 file", ".h5 .hdf5 .jld2", f"Read it with h5py, {AS_ARRAYS}", b"\x89HDF"),
    Foreign("an R data file", ".rds .rda .rdata", f"In R, use write.csv to save {AS_TABLE}."),
    Foreign("a Python pickle", ".pkl .pickle", f"If you trust it, load it in Python, {AS_ARRAYS}"),
    Foreign("a Parquet or Feather file", ".parquet .feather", AS_FRAME, b"PAR1"),
    Foreign("Python code", ".py .ipynb", "Run it with Python, where lpmdp.solve takes the model."),
    Foreign("a linear program in MPS format", ".mps", NO_MODEL, mark=r"ROWS\s*\n\s+[NELG]\s"),
    Foreign("a linear program in LP format", ".lp", NO_MODEL, mark=r"(?i:subject to|s\.t\.)\s*$"),
    Foreign("an AMPL or GAMS model", ".mod .nl .gms", f"Write its data as {AS_TABLE}."),
    Foreign(
        "YAML",
        ".yaml .yml",
        'Write the same keys as TOML (model = "backorder") or JSON.',
        mark=r"model:[ \t]+[\"']?[\w-]+[\"']?\s*$",
    ),
    Foreign(
        "an Excel workbook in the old .xls format, or one with a password",
        "",
        "Save it as .xlsx without a password, or as CSV.",
        b"\xd0\xcf\x11\xe0",
    ),
    Foreign("an Excel workbook in the .xls or .xlsb format", ".xls .xlsb", AS_WORKBOOK),
    Foreign("an OpenDocument spreadsheet", ".ods .fods", AS_WORKBOOK),
    Foreign("a Numbers spreadsheet", ".numbers", AS_WORKBOOK),
    Foreign("XML or HTML", ".xml .html .htm", "Save its table as .xlsx or CSV.", b"<?xml"),
    Foreign("a document", ".pdf .docx .doc .rtf", "Copy its table to a workbook or a CSV file.", b"%PDF"),
    Foreign("a compressed file", ".gz .bz2 .xz .zst .7z .tar", "Unpack it first.", b"\x1f\x8b"),
    Foreign("a ZIP archive", ".zip", "Unpack it first.", b"PK\x03\x04"),
)
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".xlsx")


def _opening(path: Path) -> str:
    head = head_of(path)
    return head.decode(encoding_of(head) or "utf-8-sig", errors="replace")


def _has(pattern: str, text: str) -> bool:
    return re.search(rf"^[ \t]*(?:{pattern})", text, re.MULTILINE) is not None


def _has_model_key(text: str) -> bool:
    return (_has(r'model\s*=\s*["\']', text) and not _has(r"(from \S+ )?import \w", text)) or (
        text.lstrip().startswith("{") and '"model"' in text
    )


def _is_table(text: str) -> bool:
    """Whether a line looks like the header of transitions or products."""
    rows = [re.split(f"[{DELIMITERS}]", line[:2000]) for line in text.splitlines()[:TITLE_ROWS]]
    rows = [cells for cells in rows if not re.search(r"=|#|//", cells[0])]  # A key or a comment.
    return len(find_header(rows, COLUMNS)[1]) >= 4


def text_format(path: Path) -> Literal["keys", "table", "drn"]:
    """TOML or JSON keys, a table, or DRN. What the file holds counts for more than what it is called."""
    text, suffix = _opening(path), path.suffix.lower()
    if _has(r"@type\s*:", text) or suffix == ".drn":
        return "drn"
    if _has_model_key(text):
        return "keys"
    if suffix in TABLE_SUFFIXES or (not text.lstrip().startswith(("{", "[")) and _is_table(text)):
        return "table"
    return "keys"


def refuse_foreign(path: Path) -> None:
    """Refuse a file in a known format that lpmdp does not read."""
    head, text, suffix = head_of(path), _opening(path), path.suffix.lower()
    binary = [kind for kind in FOREIGN if kind.start and head.startswith(kind.start)]
    named = [kind for kind in FOREIGN if suffix in kind.suffixes.split()]
    marked = [kind for kind in FOREIGN if kind.mark and _has(kind.mark, text)]
    if not binary and (_has_model_key(text) or _has(r"@type\s*:", text) or _is_table(text)):
        return
    # Many formats are archives inside, so there the name says more.
    is_archive = head.startswith((b"PK\x03\x04", b"\x1f\x8b"))
    if found := named + binary if is_archive else binary + marked + named:
        raise InputError(f"{path}: This is {found[0].name}, which lpmdp does not read. {found[0].way_in}")


SLIPS = {
    r"^\s*(```|~~~)": "is a code fence. Delete both fences.",
    r"^\s*(//|/\*|;|%)": "has a comment. In TOML a comment starts with #, and JSON has none.",
    r"^\s*(>|\$ )": "starts with a prompt or a mark of quotation. Delete it.",
    r"\b(True|False|TRUE|FALSE)\b": "must have true or false in lower case.",
    r"^\s*[\w.-]+\s*:": "has a colon. Write key = value in TOML, and put a key in double quotes in JSON.",
    r"[=:]\s*-?\d+,\d": "has a decimal comma or a thousands separator. Write a number as 1234.5.",
    r"[=:\[,]\s*-?(\.\d|\d+\.(?!\d))": "must have a digit on each side of a decimal point.",
    r"[=:\[,]\s*-?[\d.]+\s*[/%]": "has a fraction or a percentage. Write it as a decimal, such as 0.25.",
    r"[=:]\s*-?[\d.]+\s+[^\s#,\]}]": "has more after its number. Delete any unit, and give each key a line.",
}
"""Patterns for the line at which TOML or JSON fails, and what they show."""


def syntax_advice(text: str, error: Exception) -> str:
    """The cause and remedy for text that a TOML or JSON parser has refused."""
    if found := re.search(r"line (\d+),? column (\d+)|end of document", str(error)):
        lines = text.split("\n")
        number = int(found[1] or len(lines))
        line = lines[number - 1][:1000]
        # The parser stops at the character, or one past it.
        column = int(found[2] or len(line))
        for character in line[max(column - 2, 0) : column]:
            if not (character.isascii() and (character.isprintable() or character in "\t\r")):
                if character.isalpha() and re.search(rf"{character}\w*\s*=", line):
                    return f"Line {number} has {character} in a key. Put that key in double quotes."
                name = unicodedata.name(character, "control character").lower()
                remedy = "a straight double quote" if "quot" in name else "a plain character, or delete it"
                remedy = "an ordinary space" if character.isspace() else remedy
                return f"Line {number} has a {name} (U+{ord(character):04X}). Replace it with {remedy}."
        for pattern, advice in SLIPS.items():
            if re.search(pattern, re.sub(r'"[^"]*"', '""', line).partition("#")[0]):
                return f"Line {number} {advice}"
        if (
            re.search(r",\s*[\]}]", "\n".join(lines[max(number - 2, 0) : number])[-1000:])
            and "{" in text[:100]
        ):
            return "If a comma stands before a closing bracket, delete it."
        if "overwrite" in str(error) or "twice" in str(error):
            return (
                f"Line {number} repeats a key or a table. Keep one; a list of tables has [[double brackets]]."
            )
    return "Write numbers with a decimal point and text in straight double quotes."
