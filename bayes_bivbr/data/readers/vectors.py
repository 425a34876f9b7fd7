"""Some models store a gust as its east and north parts. The gust is then their length."""

import re
from collections.abc import Iterable

from bayes_bivbr.data.readers import names

_GUST = re.compile("gust|gst|raf|fg")  # a gust is a rafale in AROME's files, and fg in ECMWF's
_AXES = (
    *(("x", "y"), ("u", "v"), ("east", "north"), ("eastward", "northward")),
    *(("zonal", "meridional"), ("e", "n")),
)


def _turned(name: str, axis: str, other: str) -> str | None:
    """A gust's name with one axis in place of another; None if it has no such axis."""
    words = "_".join(names.words(name))
    as_a_word = rf"(?:(?<![a-z])|(?<=gust)){axis}(?={_GUST.pattern}|[^a-z]|$)"
    turned = re.sub(as_a_word, other, words)
    return turned if _GUST.search(words) and turned != words else None


def is_a_part(name: str) -> bool:
    """Whether a name is that of a gust's east or north part."""
    return any(_turned(name, *axes) or _turned(name, *axes[::-1]) for axes in _AXES)


def parts_named(asked: str | None, present: Iterable[str]) -> tuple[str, str] | None:
    """The two fields that the user names as EAST+NORTH, if both are there."""
    present = list(present)
    if not asked or asked in present:
        return None
    east, north = (names.find(name, present) for name in asked.partition("+")[::2])
    return (east, north) if east and north and "+" in asked else None


def gust_parts(present: Iterable[str]) -> tuple[str, str] | None:
    """The east and the north part among some names, where no other name is a gust's."""
    gusts = {"_".join(names.words(n)): n for n in present if _GUST.search(names.simplify(n))}
    pairs = [
        (name, gusts[north])
        for name in gusts.values()
        for axes in _AXES
        if (north := _turned(name, *axes)) and north in gusts
    ]
    return pairs[0] if pairs and len(gusts) == 2 else None


def find_parts(
    found: dict[str, str], present: Iterable[str], asked: dict[str, str], role: str | None
) -> dict[str, tuple[str, str]]:
    """The values that a file has as two parts: those named so, or the one that it else lacks."""
    present = list(present)
    named = {ours: pair for ours in names.VALUES if (pair := parts_named(asked.get(ours), present))}
    wanted = role or "forecast"
    if wanted in (*named, *found, "mean_forecast") or not (pair := gust_parts(present)):
        return named
    return named if set(pair) & set(found.values()) else named | {wanted: pair}
