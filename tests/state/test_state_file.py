import pickle

import pytest

from streambma import InputError, OnlineBMA
from support.oracle import simulate


@pytest.fixture
def state(tmp_path):
    OnlineBMA("y ~ .", "binomial").update(simulate("binomial", 100)).save(tmp_path / "state")
    return tmp_path / "state"


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data[:-9], "damaged or cut short"),
        (lambda data: data[:2000] + bytes([data[2000] ^ 1]) + data[2001:], "damaged or cut short"),
        (lambda data: b"\x63" + data[1:], "format version 99"),
        (lambda data: b"", "not a streambma state"),
        (lambda data: pickle.dumps(data), "not a streambma state"),
    ],
)
def test_a_spoilt_file_is_refused(state, spoil, message):
    state.write_bytes(spoil(state.read_bytes()))
    with pytest.raises(InputError, match=message):
        OnlineBMA.load(state)


def test_a_failed_save_leaves_the_old_file(state, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    before, model = state.read_bytes(), OnlineBMA.load(state).update(simulate("binomial", 50))
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(InputError, match="No space left"):
        model.save(state)
    assert state.read_bytes() == before
    assert list(state.parent.iterdir()) == [state]


@pytest.mark.parametrize(
    ("family", "keep_rows", "stored"),
    [("binomial", 0, False), ("gaussian", 3000, False), ("binomial", 3000, True)],
)
def test_records_are_stored_only_where_rows_are_kept(tmp_path, family, keep_rows, stored):
    frame = simulate(family, 130)
    OnlineBMA("y ~ .", family, keep_rows=keep_rows).update(frame, batch_size=50).save(tmp_path / "state")
    data = (tmp_path / "state").read_bytes()
    assert {value.tobytes() in data for value in frame["x0"].to_numpy()} == {stored}
