"""Reading people's tracks from text files, and cutting them into windows."""

import codecs
import math
import re
from collections import Counter, defaultdict
from pathlib import Path

import torch
from torch import Tensor

from .settings import BadSetting

SUFFIXES = ".txt", ".csv", ".tsv"
Track = dict[int, tuple[float, float]]  # a position for each frame

_NAMES = "frame|time|step|^t$", "person|ped|agent|track|^id$", r"(\b|_)x(\b|_)", r"(\b|_)y(\b|_)"


def read_tracks(path: Path) -> dict[float, Track]:
    """Each person's track, from rows of frame, person, x and y. A header may place them."""
    tracks: dict[float, Track] = defaultdict(dict)
    lines: dict[tuple[float, float], int] = {}
    order, width = [0, 1, 2, 3], 4
    for number, line in enumerate(re.split(r"\r\n?|\n", _text(path)), 1):
        if not (values := [_number(field) for field in _fields(line, width)]):
            continue
        if not lines and (line.startswith("# ") or all(value is None for value in values)):
            order, width = _header(line) or (order, width)
            continue
        numbers = [values[k] for k in order] if len(values) == width else [None]
        if not all(x is not None and math.isfinite(x) for x in numbers) or numbers[0] % 1:
            raise BadSetting(
                f"{path}, line {number}: expected {width} columns, with a whole frame and numbers "
                f"for person, x and y, got {line.strip()[:80]!r}. Correct or remove it."
            )
        frame, person, x, y = numbers
        if (first := lines.setdefault((frame, person), number)) != number:
            raise BadSetting(
                f"{path}, line {number}: person {person:g} is already in frame {frame:.0f}, at "
                f"line {first}. Remove one of the two."
            )
        tracks[person][int(frame)] = x, y
    return dict(tracks)


def _text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise BadSetting(f"{path} cannot be read: {error.strerror}.") from None
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return data.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")


def _fields(line: str, width: int) -> list[str]:
    """Beside semicolons or tabs, a comma within a number is a decimal one."""
    fields = _split(line.replace(",", "."), r"\s*;\s*|\s+")
    is_decimal = re.search("[;\t]", line) and len(fields) == width and not re.search(r",\s", line)
    return fields if is_decimal else _split(line, r"\s*[,;]\s*|\s+")


def _split(line: str, separator: str) -> list[str]:
    line = line.strip().rstrip(",;").strip()
    return [field.strip("\"'") for field in re.split(separator, line)] if line else []


def _number(field: str) -> float | None:
    try:
        return float(field)
    except ValueError:
        return None


def _header(line: str) -> tuple[list[int], int] | None:
    """Where the four columns are, and among how many, if the line names them all."""
    line = line.lower().lstrip("#")
    names = _split(line, r"\s*[,;\t]\s*" if re.search("[,;\t]", line) else r"\s+")
    found = [[k for k, name in enumerate(names) if re.search(p, name)] for p in _NAMES]
    order = [places[0] for places in found if len(places) == 1]
    return (order, len(names)) if len(set(order)) == 4 else None


def cut_windows(tracks: dict[float, Track], length: int, step: int | None) -> list[Tensor]:
    """For each run of `length` steps, `(people, length, 2)` of all who are there throughout.

    A step is `step` frames, or else the commonest distance between a person's rows.
    """
    runs = (sorted(track) for track in tracks.values())
    gaps = Counter(b - a for frames in runs for a, b in zip(frames, frames[1:], strict=False))
    step = step or min(gaps, key=lambda gap: (-gaps[gap], gap), default=1)
    windows = defaultdict(list)
    for _, track in sorted(tracks.items()):
        for start in track:
            frames = range(start, start + length * step, step)
            if all(frame in track for frame in frames):
                windows[start].append([track[frame] for frame in frames])
    return [torch.tensor(windows[start], dtype=torch.float64) for start in sorted(windows)]
