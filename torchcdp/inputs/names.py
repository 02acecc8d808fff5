"""Finding columns by name, in frames and files alike."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from difflib import get_close_matches


def match_names(wanted: Iterable[str], names: Sequence[str]) -> dict[str, list[int]]:
    """The places in `names` of each wanted name's best matches.

    An exact match is best, then one but for case and spaces, then one but for underscores too.

    >>> match_names(["T", "floor_area", "age"], ["t", "Floor Area", "T"])
    {'T': [2], 'floor_area': [1], 'age': []}
    """
    found: dict[str, list[int]] = {name: [] for name in wanted}
    spare = dict(enumerate(names))
    for key in (str, lambda name: "".join(name.casefold().split()), _fold):
        places: dict[str, list[int]] = {}
        for i, name in spare.items():
            places.setdefault(key(name), []).append(i)
        found = {name: own or places.get(key(name), []) for name, own in found.items()}
        if all(found.values()):
            break
        spare = {i: spare[i] for i in sorted(spare.keys() - set().union(*found.values()))}
    return found


def near_names(name: str, names: Iterable[str]) -> list[str]:
    """Those of `names` that a name with no match may have meant."""
    key, keys = _fold(name), {other: _fold(other) for other in names}
    close = get_close_matches(key, keys.values(), n=5)
    return [other for other, own in keys.items() if own in close or (name[2:] and key in own)]


def _fold(name: str) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())
