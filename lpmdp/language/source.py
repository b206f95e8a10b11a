"""The text of an expression, and errors that show a place in it. Nothing in the text is ever run."""

import ast
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn

from lpmdp.errors import InputError, overlong_number

LENGTH_LIMIT, NESTING_LIMIT = 5000, 100
FUNCTIONS = ("min", "max", "abs", "floor", "ceil", "sqrt", "exp", "log")
OVER_SETS = ("sum", "any", "all", "argmin", "argmax", "range", "len")
"""Further functions. Their names are not reserved, so a model may use them for something else."""
HABITS = {
    r"[^\x00-\x7f\w]": "Use the keyboard's own signs and straight quotes.",
    r"&&|\|\||!(?!=)": "Write and, or, not.",
    r"(?<![=!<>])=(?!=)": "Write == to compare; an update gives only the new value.",
    r"\?|\bthen\b|^if\b": "Write A if CONDITION else B.",
    r"^(?!.*\belse\b).*\bif\b": "An 'if' needs an 'else'.",
    r"\blambda\b": "lambda is a reserved word: give the parameter another name.",
    r"(?<![\w.])\d[\d.]*+ *+(?![eE][-+]?\d|(?:if|else|and|or|not|in)\b)[^\W\d]": "Write * to multiply.",
}
"""What a syntax error usually comes from, as a pattern, and the remedy."""
TOO_LARGE = "this number is too large. Change the unit."
SUBSET = (
    "Use arithmetic, comparisons, and, or, not, in, if-else, indexing, "
    f"and {', '.join(FUNCTIONS + OVER_SETS)}."
)


class Index(NamedTuple):
    """What an index such as p stands for, in one entry of a key or one item of a generator."""

    member: Any
    members: tuple[Any, ...]


class Written(str):
    """An expression in the entry for some members. `key` is as its user wrote it."""

    key: str
    indices: Mapping[str, Index]

    def __new__(cls, given: Any, key: str, indices: Mapping[str, Index]) -> "Written":
        text = super().__new__(cls, given)
        text.key, text.indices = key, indices
        return text


@dataclass(frozen=True, eq=False)
class Source:
    """The text of an expression, and the key that holds it."""

    key: str
    text: str
    indices: Mapping[str, Index] = field(default_factory=dict)

    @classmethod
    def of(cls, key: str, given: Any) -> "Source":
        key, indices = (given.key, given.indices) if isinstance(given, Written) else (key, {})
        text = re.sub(r"[\t-\r\xa0]", " ", str(given)).strip()
        if len(text) > LENGTH_LIMIT:
            raise InputError(
                f"{key} has {len(text):,} characters; the limit is {LENGTH_LIMIT:,}. "
                "Name its parts under let."
            )
        return cls(key, text, indices)

    def tree(self) -> ast.expr:
        if not self.text:
            raise InputError(f"{self.key} is empty. Give a number or an expression.")
        unquoted = re.sub(r"'[^']*'|\"[^\"]*\"", lambda quoted: "_" * len(quoted[0]), self.text)
        if "#" in unquoted:
            self.refuse("an expression holds no comment. Put it after the closing quote.", unquoted.find("#"))
        try:
            with warnings.catch_warnings(action="ignore"):
                return ast.parse(self.text, mode="eval").body
        except (RecursionError, MemoryError):
            self.refuse_nesting()
        except (SyntaxError, ValueError) as error:
            if "too many nested" in str(error):
                self.refuse_nesting()
            if (place := overlong_number(error, unquoted)) is not None:
                self.refuse(TOO_LARGE, place)
            remedies = [remedy for habit, remedy in HABITS.items() if re.search(habit, unquoted)]
            cause = getattr(error, "msg", "it holds a character that is not text").partition(". ")[0]
            place = (getattr(error, "offset", 0) or len(self.text) + 1) - 1
            self.refuse(f"this is not an expression ({cause}). {remedies[0] if remedies else SUBSET}", place)

    def refuse(self, message: str, place: ast.expr | int = 0) -> NoReturn:
        """Raise an error that shows the text, with a mark under the place."""
        first, last = (place, place + 1) if isinstance(place, int) else self._span(place)
        skipped = max(first - 50, 0)
        mark = " " * (first - skipped) + "^" * max(min(last, skipped + 100) - first, 1)
        raise InputError(f"{self.key}: {message}\n    {self.shown(skipped)}\n    {mark}") from None

    def shown(self, skipped: int = 0) -> str:
        """A line's worth of the text, safe to print."""
        return "".join(c if c.isprintable() else "?" for c in self.text[skipped : skipped + 100])

    def refuse_nesting(self) -> NoReturn:
        self.refuse(f"this is nested more than {NESTING_LIMIT} deep. Name its parts under let.")

    def _span(self, part: ast.expr) -> tuple[int, int]:
        encoded = self.text.encode()  # The parser counts bytes.
        return len(encoded[: part.col_offset].decode()), len(encoded[: part.end_col_offset].decode())
