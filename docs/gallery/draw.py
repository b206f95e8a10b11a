"""Redraw the gallery's pictures, or those that are named, by running the commands on its page."""

import re
import shlex
import sys
from contextlib import chdir, redirect_stdout
from io import StringIO
from pathlib import Path
from shutil import copyfile
from tempfile import TemporaryDirectory

from matplotlib import rc_context
from PIL import Image

from lpmdp.cli.main import app

GALLERY = Path(__file__).resolve().parent
DPI, COLOURS = 110, 128


def commands() -> dict[str, list[str]]:
    """The arguments of each picture's command, by the picture's name."""
    page = (GALLERY / "index.md").read_text(encoding="utf-8")
    found = re.findall(r"^`lpmdp (solve .* --plot (.*)\.png)`$", page, re.MULTILINE)
    return {name: shlex.split(command) for command, name in found}


def draw(name: str, folder: Path) -> None:
    with TemporaryDirectory() as scratch, chdir(scratch), rc_context({"savefig.dpi": DPI}):
        with redirect_stdout(StringIO()):
            if app(commands()[name], standalone_mode=False):
                sys.exit(f"{name} was not solved.")
        with Image.open(f"{name}.png") as picture:
            small = picture.convert("RGB").quantize(COLOURS)
    small.save(folder / f"{name}.png", optimize=True)


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(commands()):
        sys.exit(f"The gallery has no picture of {', '.join(sorted(unknown))}.")
    for name in sys.argv[1:] or commands():
        draw(name, GALLERY)
        print(name, flush=True)
    copyfile(GALLERY / "backorder-2.png", GALLERY.parent / "policy.png")
