"""Reading people's tracks from text files, and cutting them into windows."""

import codecs
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .settings import BadSetting

SUFFIXES = ".txt", ".csv", ".tsv"
COLUMNS = "frame", "person", "x", "y"
Track = dict[int, tuple[float, float]]  # a position for each frame

_NAMES = "frame|time|step|^t$", "person|ped|agent|track|^id$", r"(\b|_)x(\b|_)", r"(\b|_)y(\b|_)"
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # its mark may be decimal, or part thousands
_PUNCTUATION = re.compile("[,;\"']")


class _Row(NamedTuple):
    number: int
    line: str
    width: int
    fields: list[str]  # frame, person, x and y; or none, if the line has another width


def read_tracks(
    path: Path, columns: Sequence[str] = COLUMNS, metres_per_unit: float = 1.0
) -> dict[float, Track]:
    """Each person's track in metres. A header that names the four overrides `columns`."""
    if any(list(columns).count(name) != 1 for name in COLUMNS):
        raise BadSetting(
            f"experiment.columns must name each of {', '.join(COLUMNS)} once, got {list(columns)}."
        )
    tracks: dict[float, Track] = defaultdict(dict)
    lines: dict[tuple[float, float], int] = {}
    rows = list(_rows(_text(path), list(columns)))
    marks = _decimal_marks([field for row in rows for field in row.fields[2:]])
    for number, line, width, fields in rows:
        numbers = [_number(field, marks) for field in fields]
        if not fields or not all(map(math.isfinite, numbers)) or numbers[0] % 1:
            is_unclear = len(marks) != 1 and any(map(_EITHER.fullmatch, fields))
            raise BadSetting(
                f"{path}, line {number}: expected {width} columns, with a whole frame and numbers "
                f"for person, x and y, got {line.strip()[:80]!r}. "
                + (
                    "Write it with no thousands separator."
                    if is_unclear
                    else "Correct or remove it."
                )
            )
        frame, person, x, y = numbers
        if (first := lines.setdefault((frame, person), number)) != number:
            raise BadSetting(
                f"{path}, line {number}: person {person:g} is already in frame {frame:.0f}, at "
                f"line {first}. Remove one of the two."
            )
        tracks[person][int(frame)] = metres_per_unit * x, metres_per_unit * y
    return dict(tracks)


def track_files(data: str | None, page: str) -> dict[str, Path]:
    """Those of a folder, by their names without the suffix."""
    if data is None or not (folder := Path(data).expanduser()).is_dir():
        raise BadSetting(
            f"experiment.data must be a folder of tracks, got {data}. docs/{page}.md says where "
            "to find the public ones."
        )
    files: dict[str, Path] = {}
    for path in sorted(folder.iterdir()):
        is_tracks = path.suffix.lower() in SUFFIXES and not path.name.startswith(".")
        if is_tracks and files.setdefault(path.stem, path) != path:
            raise BadSetting(f"experiment.data={folder} has {path.stem} twice. Remove one.")
    return files


def _text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise BadSetting(f"{path} cannot be read: {error.strerror}.") from None
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return data.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")


def _rows(text: str, columns: list[str]) -> Iterator[_Row]:
    order, width, has_begun = [columns.index(name) for name in COLUMNS], len(columns), False
    for number, line in enumerate(re.split(r"\r\n?|\n", text), 1):
        if not (fields := _fields(line, width)):
            continue
        if not has_begun and (line.startswith("# ") or all(map(_is_text, fields))):
            order, width = _header(line) or (order, width)
            continue
        has_begun = True
        yield _Row(number, line, width, [fields[k] for k in order] if len(fields) == width else [])


def _is_text(field: str) -> bool:
    return math.isnan(_number(field, {","})) and field.lower() != "nan"


def _fields(line: str, width: int) -> list[str]:
    """Beside semicolons or tabs, a comma may be within a number."""
    if not _PUNCTUATION.search(line):
        return line.split()
    fields = _split(line, r"\s*;\s*|\s+")
    is_within = re.search("[;\t]", line) and len(fields) == width and not re.search(r",\s", line)
    return fields if is_within else _split(line, r"\s*[,;]\s*|\s+")


def _split(line: str, separator: str) -> list[str]:
    line = line.strip().rstrip(",;").strip()
    return [field.strip("\"'") for field in re.split(separator, line)] if line else []


def _decimal_marks(positions: list[str]) -> set[str]:
    """Those that the positions use. Any that leave no doubt decide."""
    marked = [x for x in positions if "." in x or "," in x]
    clear = [x for x in marked if not _EITHER.fullmatch(x)]
    return {"." if x.rfind(".") > x.rfind(",") else "," for x in clear or marked}


def _number(field: str, marks: set[str]) -> float:
    """NaN if it is none, or could be two. The mark that is not the decimal one parts thousands."""
    if len(marks) == 1:
        other = "," if "." in marks else "."
        if other in field and re.fullmatch(
            rf"[+-]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([^\d{other}]\d*)?", field
        ):
            field = field.replace(other, "")
    elif _EITHER.fullmatch(field) and ("," in marks or "," in field):
        return math.nan
    try:
        return float(field.replace(",", "."))
    except ValueError:
        return math.nan


def _header(line: str) -> tuple[list[int], int] | None:
    """Where the four columns are, and among how many, if the line names them all."""
    line = line.lower().lstrip("#")
    names = _split(line, r"\s*[,;\t]\s*" if re.search("[,;\t]", line) else r"\s+")
    found = [[k for k, name in enumerate(names) if re.search(p, name)] for p in _NAMES]
    order = [places[0] for places in found if len(places) == 1]
    return (order, len(names)) if len(set(order)) == 4 else None


def cut_windows(
    tracks: dict[float, Track],
    length: int,
    step: int | None,
    least: int | None = None,
    every: int = 1,
) -> list[Tensor]:
    """For each run of `length` steps, `(people, length, 2)` of all who are there throughout, or for
    the first `least` and then with NaN. Each starts at a frame that is a multiple of `every`.

    A step is `step` frames, or else the commonest distance between a person's rows.
    """
    runs = (sorted(track) for track in tracks.values())
    gaps = Counter(b - a for frames in runs for a, b in zip(frames, frames[1:], strict=False))
    step = step or min(gaps, key=lambda gap: (-gaps[gap], gap), default=1)
    windows: dict[int, list[float]] = defaultdict(list)  # flat lists convert quickest
    gone = math.nan, math.nan
    for _, track in sorted(tracks.items()):
        for start in (frame for frame in track if not frame % every):
            frames = range(start, start + length * step, step)
            if all(frame in track for frame in frames[:least]):
                for frame in frames:
                    windows[start] += track.get(frame, gone)
    return [
        torch.from_numpy(np.array(windows[start], np.float64)).view(-1, length, 2)
        for start in sorted(windows)
    ]
