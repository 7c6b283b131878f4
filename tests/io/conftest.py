import pytest


@pytest.fixture
def write(tmp_path):
    """Writes a small file, in whose text `/` ends a line and `÷` is a slash."""

    def write(text, encoding="utf-8"):
        path = tmp_path / "grid.csv"
        path.write_bytes(text.replace("/", "\n").replace("÷", "/").encode(encoding))
        return path

    return write
