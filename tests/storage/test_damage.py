"""Files that are empty, cut, foreign or damaged, and saves that fail."""

import errno
import gzip
import io
import os
import pickle
import tracemalloc

import numpy as np
import pytest
import statsmodels.api as sm

from penalizedg import DelayedEffects, SNMMPenalizedGResults
from penalizedg._storage.integrity import seal

from ..helpers import HERE, model, panel

RESULTS = model(panel(40), "y ~ a * l2").fit(0)
KINDS = {SNMMPenalizedGResults: RESULTS, DelayedEffects: RESULTS.delayed_effects(1)}
each_kind = pytest.mark.parametrize("kind", KINDS)


def saved(value):
    value.save(file := io.BytesIO())
    return file.getvalue()


@each_kind
def test_empty_cut_and_foreign_files(kind):
    whole, old = saved(KINDS[kind]), (HERE / "saved" / "format_2_dose.pkl").read_bytes()
    cuts = [whole[:end] for end in (0, 1, 2, 11, 500, len(whole) // 2, -1)]
    foreign = [b"id,y\n1,2\n", b"PK\x04\x04", b"{}", gzip.compress(whole), b"cno_such\nThing\n."]
    for contents in (*cuts, old[:-9], bytes(4096), *foreign):
        with pytest.raises(ValueError, match="This file cannot be opened"):
            kind.load(io.BytesIO(contents))
    with pytest.raises(TypeError, match="holds a dict"):
        kind.load(io.BytesIO(pickle.dumps({})))
    with pytest.raises(TypeError, match="binary file"):
        kind.load(io.StringIO("id,y"))
    with pytest.raises(FileNotFoundError):
        kind.load(HERE / "absent.pkl")


@each_kind
@pytest.mark.filterwarnings("ignore:invalid escape sequence")  # from pickletools, on a changed byte
def test_a_changed_byte_is_refused_or_changes_nothing(kind):
    whole, rng = saved(KINDS[kind]), np.random.default_rng(0)
    expected, refused = str(KINDS[kind].summary()), 0
    for at in [*range(0, 120, 3), *rng.integers(len(whole), size=120), *range(-20, 0)]:
        damaged = bytearray(whole)
        damaged[at] ^= 1 << rng.integers(8)
        try:
            loaded = kind.load(io.BytesIO(damaged))
        except (ValueError, TypeError) as error:
            assert "file" in str(error)
            refused += 1
        else:
            assert str(loaded.summary()) == expected
    assert refused > 160
    with pytest.raises(ValueError, match="damaged"):  # the state is dropped, and not set
        kind.load(io.BytesIO(whole[:-2] + pickle.POP + pickle.STOP))


@pytest.mark.parametrize("version", [0, 1, 2, 3, 4])
@pytest.mark.parametrize("key", [b"checksum", b"checksun"])
def test_no_reader_opens_another_number(version, key):
    whole = saved(RESULTS)
    number = RESULTS._fitted.selection.path.params[0, -1].tobytes()
    assert number in whole and b"format\x94K\x05" in whole
    damaged = whole.replace(number, np.float64(7).tobytes()).replace(b"checksum", key)
    damaged = damaged.replace(b"format\x94K\x05", b"format\x94K" + bytes([version]))
    for load in (SNMMPenalizedGResults.load, pickle.load, sm.load):
        with pytest.raises(ValueError, match="file is damaged"):
            load(io.BytesIO(damaged))


def test_the_checksum_keeps_its_recipe():
    """The digest is sha256sum's, of the state written out as JSON."""
    state = {"format": 3, "x": [None, True, 0.1, float("nan"), "\xe9", b""]}
    assert (
        seal(state)["checksum"]
        == "fbda81b8a975ed045f774615dc87f8e4714fa005076693035e66a6858b137a69"
    )


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_pickles_of_any_protocol_open_one_after_another(protocol):
    file = io.BytesIO(b"".join(pickle.dumps(each, protocol) for each in KINDS.values()))
    for kind, value in KINDS.items():
        assert str(kind.load(file).summary()) == str(value.summary())


@pytest.mark.parametrize(
    "operation", [pickle.LONG_BINPUT, pickle.BINBYTES, pickle.BINBYTES8, pickle.BYTEARRAY8]
)
def test_a_damaged_size_reserves_no_memory(operation, tmp_path):
    size = (20_000_000).to_bytes(4 if operation in b"rB" else 8, "little")
    (tmp_path / "f").write_bytes(b"\x80\x04N" + operation + size + b".")
    tracemalloc.start()
    try:
        with (tmp_path / "f").open("rb") as file, pytest.raises(ValueError, match="damaged"):
            SNMMPenalizedGResults.load(file)
        assert tracemalloc.get_traced_memory()[1] < 5_000_000
    finally:
        tracemalloc.stop()


def test_a_full_disk_leaves_the_old_file(tmp_path):
    resource = pytest.importorskip("resource")
    (path := tmp_path / "fit.pkl").write_bytes(b"earlier")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"fit\.pkl") as caught:
            RESULTS.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG
    assert path.read_bytes() == b"earlier" and list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="links and modes")
def test_a_save_keeps_links_and_permissions(tmp_path):
    (path := tmp_path / "fit.pkl").touch(0o600)
    (link := tmp_path / "latest.pkl").symlink_to(path)
    RESULTS.save(link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert path.read_bytes() == saved(RESULTS)
    with pytest.raises(FileNotFoundError, match=r"fit\.pkl"):
        RESULTS.save(tmp_path / "absent" / "fit.pkl")
