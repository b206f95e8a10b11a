"""Grade a class in which each student has their own instance of a suite."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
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

    @lru_cache(maxsize=8)
    def grader(number: str) -> Grader:
        member = by_number[number]
        return Grader(member.load(), fallback, sheet, tolerance, member.name)

    files: dict[str, list[str]] = {member.name: [] for member in members}
    for path in paths:
        with suppress(InputError):  # The file's own row gives the cause.
            files[by_number[_number_of(path, list(by_number))].name].append(str(path))
    grades = grade_files(paths, lambda path: grader(_number_of(path, list(by_number))))
    return replace(grades, files_by_instance=files)


def _number_of(path: Path, known: Sequence[str]) -> str:
    """Nothing is guessed or suggested: the 2 of hw2, or any example, would be another student's number."""
    for name in (path.name, path.parent.name):
        numbers = sorted(set(known) & set(re.findall(r"\d+", name)))
        if len(numbers) > 1:
            raise InputError(f"{name} names the instances {' and '.join(numbers)}. Rename it for one.")
        if numbers:
            return numbers[0]
    digits = len(known[0])
    strays = re.findall(rf"(?<!\d)\d{{{digits}}}(?!\d)", path.name)
    cause = (
        f"The suite has no instance {strays[0]}."
        if strays
        else "Neither the file's name nor its folder's has the number of an instance."
    )
    raise InputError(f"{cause} Put the number that this student was given in the name, with {digits} digits.")
