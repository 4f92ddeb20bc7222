import pytest

from streambma.files import parallel


@pytest.fixture
def small_pieces(monkeypatch):
    """However small the input, it is cut into about 16 pieces."""
    monkeypatch.setattr(parallel, "_LEAST_BYTES", 64)
