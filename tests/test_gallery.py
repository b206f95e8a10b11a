"""The gallery has every model of the catalogue, and its pictures are those that its commands draw."""

import re
from pathlib import Path
from runpy import run_path

import numpy as np
import pytest
from PIL import Image

from lpmdp.files.instances import shipped, shipped_kind

GALLERY = Path(__file__).parent.parent / "docs" / "gallery"
SCRIPT = run_path(str(GALLERY / "draw.py"))
BUILT_IN = {"backorder", "lost-sales", "fluid"}


def test_every_model_has_a_card_and_a_small_picture():
    page, commands = (GALLERY / "index.md").read_text(encoding="utf-8"), SCRIPT["commands"]()
    cards = re.findall(r"^### (.+)\n\n.+\.\n\n!\[.+\]\(\1\.png\)\n\n`lpmdp solve \1 ", page, re.MULTILINE)
    pictures = {path.stem: path.stat().st_size for path in GALLERY.glob("*.png")}
    assert sorted(cards) == sorted(commands) == sorted(pictures)
    assert max(pictures.values()) < 40_000
    kinds = {name: shipped_kind(path) for name, path in shipped().items()}
    assert {name for name, kind in kinds.items() if kind not in BUILT_IN} <= set(cards)
    assert {kinds[name] for name in cards} >= BUILT_IN


@pytest.mark.slow
@pytest.mark.parametrize("name", ["commute", "changeover", "lost-sales-a1"])
def test_the_script_redraws_a_picture(name, tmp_path):
    SCRIPT["draw"](name, tmp_path)
    with Image.open(tmp_path / f"{name}.png") as new, Image.open(GALLERY / f"{name}.png") as kept:
        assert new.size == kept.size
        # Versions of matplotlib differ by a pixel here and there, so only the mean colours are compared.
        means = [np.asarray(picture.convert("RGB")).mean(axis=(0, 1)) for picture in (new, kept)]
    assert np.abs(means[0] - means[1]).max() < 3
