"""Writing a small file, and reading it as an option would."""

from service.files.histories.reading import Stated, read_history
from service.files.positions.reading import read_positions


def written(folder, content, name="prices.csv"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def read(folder, content, role="numbers", name="prices.csv", **stated):
    return read_history([written(folder, content, name)], role, Stated(**stated))


def positions(folder, content, **stated):
    return read_positions(written(folder, content, "held.csv"), Stated(**stated))


def codes(read):
    return [warning.code for warning in read.warnings]
