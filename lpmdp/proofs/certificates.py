"""Write certificates, and check them."""

import json
from dataclasses import asdict, dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

from lpmdp import verifier
from lpmdp.errors import InputError
from lpmdp.files.text import PathLike, require_writable, write_text
from lpmdp.presentation import Block
from lpmdp.proofs.rounding import WIDE, outward
from lpmdp.verifier.claims import SIZE_LIMIT
from lpmdp.views.presentable import Presentable


@dataclass(frozen=True)
class Proof(Presentable):
    """What a certificate proves. If it proves nothing, `passed` is false and `notes` says why."""

    passed: bool
    bounds: tuple[float, float] | None = None
    """On the optimum of the finite MDP."""
    system_bounds: tuple[float | None, float | None] | None = None
    """On the optimum of the system without truncation. An end that is not proved is None."""
    optimum: Fraction | None = None
    """The finite MDP's optimum exactly, for a small one."""
    notes: tuple[str, ...] = ()
    stability: str = "unknown"
    """ "proved" if some policy's cost is shown to be finite without truncation."""

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"optimum": None if self.optimum is None else str(self.optimum)}

    def blocks(self) -> list[Block]:
        claims = (("the finite MDP", self.bounds), ("the system without truncation", self.system_bounds))
        lines = [f"The optimum of {what} {_between(*ends)}." for what, ends in claims if ends]
        if self.optimum is not None:
            short = len(text := str(self.optimum)) < 80
            lines.append(
                f"The finite MDP's optimum is exactly {text if short else 'the fraction in the file'}."
            )
        return [
            "\n".join(
                ["Proved in exact arithmetic." if self.passed else "NOT verified.", *lines, *self.notes]
            )
        ]


def _between(lower: float | None, upper: float | None) -> str:
    if lower is None or upper is None:
        return f"is at most {upper!r}" if lower is None else f"is at least {lower!r}"
    return f"lies in [{lower!r}, {upper!r}]"


def _proof(claims: dict[str, Any], notes: Any, stability: str) -> Proof:
    bounds, system = (
        outward(*(None if x is None else Fraction(str(x)) for x in claims[key]))
        if any(x is not None for x in claims.get(key) or ())
        else None
        for key in ("bounds", "system_bounds")
    )
    optimum = claims.get("optimum")
    for what, ends, remedy in (
        ("the finite MDP", bounds, ""),
        ("the system", system, " A deeper truncation narrows them, and solve gives an estimate."),
    ):
        if ends and None not in ends and (gap := ends[1] - ends[0]) > WIDE * (size := max(map(abs, ends))):
            notes = [*notes, f"The bounds for {what} are wide: {100 * gap / size:.3g}% apart.{remedy}"]
    return Proof(
        True, bounds, system, None if optimum is None else Fraction(optimum), tuple(notes), stability
    )


def certificate_text(certificate: dict[str, Any]) -> str:
    """One line for each key, so that the claims can be read at the top of the file."""
    lines = (
        f"{json.dumps(key)}: {json.dumps(value, separators=(',', ':'))}" for key, value in certificate.items()
    )
    return "{\n" + ",\n".join(lines) + "\n}\n"


def certify(model: Any, path: PathLike) -> Proof:
    """Write a certificate of a model's optimum, and return what it proves."""
    from lpmdp.proofs.certify import certificate_for

    require_writable(path)
    certificate = certificate_for(model)
    if len(text := certificate_text(certificate)) > SIZE_LIMIT:
        raise InputError(
            f"The certificate would pass the limit of {SIZE_LIMIT:,} bytes. Use a smaller model."
        )
    write_text(path, text)
    return _proof(certificate, certificate["notes"], verifier.claims.stability(certificate))


def verify(path: PathLike) -> Proof:
    """Check a certificate. Nothing in the file is trusted or run."""
    if not Path(path).is_file():
        raise InputError(f"{path}: no such file. Give the path of a certificate.")
    try:
        claims = verifier.verify(path)
        return _proof(claims, claims["scope"], claims["stability"])
    except verifier.Unproved as failure:
        return Proof(False, notes=(f"{path}: {failure}.",))
    except (verifier.Malformed, OSError, OverflowError) as error:
        raise InputError(
            f"{path} is not a readable certificate: {error}. Write it again with certify."
        ) from None
