"""Compare what a certificate claims with what its vectors prove."""

import json
import os
from typing import Any

from .common import (
    Malformed,
    number,
    require,
    unique,
)
from .constraints import constrained_bounds, described
from .declared import declared_bounds
from .priced import priced_bounds
from .queues import box_bounds, system_lower_bound, system_upper_bound
from .tables import table_bounds

FORMATS = (1, 2, 3, 4, 5)
SIZE_LIMIT = 100_000_000


def prove(certificate: dict[str, Any]) -> dict[str, Any]:
    """The bounds that a certificate's vectors give, whatever it claims."""
    instance = certificate["instance"]
    if instance["model"] == "table" and "constraints" in instance:
        if "system" in certificate:
            raise Malformed("a declaration has no side constraints")
        proved = {"bounds": constrained_bounds(certificate)}
        if "priced_system" in certificate:
            proved["system_bounds"] = priced_bounds(instance["constraints"], certificate["priced_system"])
        return proved
    if instance["model"] == "table":
        system = {"system_bounds": declared_bounds(certificate["system"])} if "system" in certificate else {}
        return {"bounds": table_bounds(certificate), **system}
    if instance["model"] not in ("backorder", "lost-sales"):
        raise Malformed(f"the model {instance['model']!r:.40} has no certificates")
    proved = {"bounds": box_bounds(instance, certificate["finite"])}
    if "below" in certificate:
        lower = system_lower_bound(instance, certificate["below"])
        proved["system_bounds"] = lower, system_upper_bound(instance, certificate["above"])
    return proved


def stability(certificate: dict[str, Any]) -> str:
    """Whether the certificate, once verified, shows that some policy's cost is finite without truncation."""
    if certificate["instance"]["model"] != "table":
        return "proved" if "below" in certificate else "unknown"
    return (
        "proved" if "above" in certificate.get("system", {}) or "stands_for" not in certificate else "unknown"
    )


def scope(certificate: dict[str, Any]) -> list[str]:
    """What the bounds are about, where a reader might take them for something else."""
    instance, lines = certificate["instance"], []
    priced = certificate.get("priced_system", {}) if "constraints" in instance else {}
    if "base_stock" in (queue := priced.get("queue", instance)):
        lines.append(f"The bounds are for the base stock {queue['base_stock']}.")
    if "stands_for" in certificate and instance["model"] == "table":
        lines.append(
            f"The bounds are for the finite MDP of {len(instance['states']):,} states that the file lists. "
            + (
                f"The system's bounds are for the {'queue' if 'queue' in priced else 'declaration'} that the "
                "file holds."
                if "system" in certificate or priced
                else "Nothing is proved about the model that it was built from, or about its truncation."
            )
        )
    if "constraints" in instance:
        count = len(certificate["mixture"])
        drawn = (
            f"A mixture of {count} policies, of which one is drawn at the start," if count > 1 else "A policy"
        )
        kept = " and ".join(map(described, instance["constraints"]))
        lines.append(f"{drawn} is proved to keep {kept} on the finite MDP.")
    if "total" in instance:
        lines.append(
            "The optimum is an expected total. The policy is sure to end, or to stay where the expected "
            "payment of each step is 0."
        )
    if "start" in instance:
        lines.append(f"The start is random, among {len(instance['start']):,} states.")
    if "stages" in instance:
        lines.append(
            f"The horizon is {instance['stages']:,} {'stage' if instance['stages'] == 1 else 'stages'}."
        )
    if "rescale" in instance:
        lines.append("Probabilities that do not sum to 1 are divided by their sum.")
    return lines


def verify(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the claims of a certificate if they are proved. Raise `Unproved` or `Malformed` if not."""
    try:
        with open(path, "rb") as file:
            if os.fstat(file.fileno()).st_size > SIZE_LIMIT:
                raise Malformed(f"it is larger than the limit of {SIZE_LIMIT:,} bytes")
            certificate = json.loads(
                file.read(SIZE_LIMIT), parse_float=number, parse_constant=number, object_pairs_hook=unique
            )
        if (version := certificate["certificate"]) not in FORMATS:
            raise Malformed(f"its format is {version!r:.20}, and this verifier reads formats 1 to 5")
        proved = prove(certificate)
        claims = {key: certificate.get(key) for key in ("bounds", "system_bounds", "optimum")}
        require(claims["bounds"], "it claims no bounds")
        for key, claim in claims.items():
            if claim is not None:
                found = proved.get("bounds" if key == "optimum" else key, (None, None))
                ends = zip((1, -1), [claim, claim] if key == "optimum" else claim, found, strict=True)
                for side, end, known in ends:
                    is_open = end is None and key == "system_bounds"
                    require(
                        is_open or (known is not None and side * number(end) <= side * known),
                        f"the claimed {key} do not follow from the values",
                    )
        claims["stability"] = stability(certificate)
        return claims | {"base_stock": certificate["instance"].get("base_stock"), "scope": scope(certificate)}
    except (
        KeyError,
        IndexError,
        TypeError,
        AttributeError,
        ArithmeticError,
        ValueError,
        RecursionError,
    ) as error:
        raise Malformed(
            f"it is cut off, or a part is missing or misshapen ({type(error).__name__}: {error!s:.80})"
        ) from None
