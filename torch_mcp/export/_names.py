"""Users' names as names of C."""

import keyword
import re
import sys
import unicodedata
from collections.abc import Collection, Sequence

from ..kernels._c import KEYWORDS, first_free, identifier

_NAME = re.compile(r"[A-Za-z](_?[A-Za-z0-9]){0,39}")
# Its files would hide these headers, libraries and modules, or are its own.
_HIDDEN = {
    *"""assert complex ctype errno fenv float inttypes iso646 limits locale math setjmp signal
    stdalign stdarg stdatomic stdbool stddef stdint stdio stdlib string tgmath threads time uchar
    wchar wctype alloca endian features strings unistd pthread sched c m dl rt numpy""".split(),
    *sys.stdlib_module_names,
}
# Names that some header may define as a macro.
_MACRO = re.compile(r"[A-Z][A-Z0-9_]{2,}|I|(M_|L_|P_|PRI|SCN).*")


def checked_name(name: object) -> str:
    if not isinstance(name, str):
        raise TypeError(f"name must be a string such as 'robot', got {name!r}.")
    if not _NAME.fullmatch(name):
        raise ValueError(
            f"name must be a C identifier such as 'robot', got {name!r}. Begin with a letter, and "
            "use at most 40 ASCII letters and digits, with single underscores between them."
        )
    if name.lower() in _HIDDEN or name in KEYWORDS or keyword.iskeyword(name):
        raise ValueError(
            f"name={name!r} is a keyword, or the name of a standard header, library or module. "
            f"Use another, such as '{name}_solver'."
        )
    return name


def member_names(names: Sequence[str], taken: Collection[str] = ()) -> list[str]:
    """Distinct identifiers. A name that can stay as it is does."""
    wanted = list(map(_as_member, names))
    found: dict[int, str] = {}
    for k in sorted(range(len(names)), key=lambda k: wanted[k] != names[k]):
        found[k] = first_free(wanted[k], {*taken, *found.values()})
    return [found[k] for k in range(len(names))]


def _as_member(name: str) -> str:
    own = identifier(unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode())
    if not own[:1].isalpha():
        return f"field_{own}".rstrip("_")
    is_reserved = own in KEYWORDS or keyword.iskeyword(own) or _MACRO.fullmatch(own)
    return f"{own}_value" if is_reserved else own
