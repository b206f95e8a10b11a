"""Grade a class in which each student has their own instance of a suite."""

import re
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Protocol

from lpmdp.base.system import System
from lpmdp.errors import InputError
from lpmdp.grading.grades import Grader, Grades, grade_files


class Instance(Protocol):
    @property
    def name(self) -> str: ...

    def load(self) -> System: ...


def grade_suite(
    members: Sequence[Instance],
    paths: Sequence[Path],
    fallback: str | None,
    sheet: str | None,
    tolerance: float | None,
) -> Grades:
    """A file is for the instance whose number, such as 007, is in its name, or else in its folder's."""
    by_number = {member.name.partition("-")[0]: member for member in members}

    def number_of(path: Path) -> str:
        for name in (path.name, path.parent.name):
            numbers = sorted(by_number.keys() & re.findall(r"\d+", name))
            if len(numbers) > 1:
                raise InputError(f"{name} names the instances {' and '.join(numbers)}. Rename it for one.")
            if numbers:
                return numbers[0]
        raise InputError(
            "Neither its name nor its folder's has the number of an instance of the suite. "
            f"Rename it, as in {next(iter(by_number))}-{path.name}."
        )

    @lru_cache(maxsize=8)
    def grader(number: str) -> Grader:
        member = by_number[number]
        return Grader(member.load(), fallback, sheet, tolerance, member.name)

    return grade_files(paths, lambda path: grader(number_of(path)))
