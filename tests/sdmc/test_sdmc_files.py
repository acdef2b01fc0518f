import hashlib
import json
import os
import struct
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxsdmc as sd
from jaxsdmc.sdmc import container
from tests.sdmc.problems import SIZE, asian, model, price, shared, shifted

SAVED = Path(__file__).parent / "saved"
"""Files of format 1, with all their paths beside them. Never write these again."""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "asian.sdmc"


def paths_of(database):
    return np.column_stack(database.noise_at(np.arange(database.size)))


@pytest.mark.parametrize("noise", ["random", "sobol"])
def test_a_file_of_the_first_release_yields_the_same_paths(noise):
    expected = np.load(SAVED / f"{noise}.npy")
    database = sd.Database.load(SAVED / f"{noise}.sdmc")
    np.testing.assert_allclose(paths_of(database)[:, :-1], expected, rtol=0, atol=1e-9)
    with jax.enable_x64(False):
        in_32_bits = paths_of(sd.Database.load(SAVED / f"{noise}.sdmc"))
    np.testing.assert_allclose(in_32_bits[:, :-1], expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("noise", ["random", "sobol"])
def test_a_loaded_database_prices_exactly_as_the_saved_one(noise, path):
    shared(noise).save(str(path))
    before, after = (
        price(each, model(0.33), asian(), nominal="control")
        for each in (shared(noise), sd.Database.load(path))
    )
    assert (before.value, before.stderr) == (after.value, after.stderr)


def test_the_users_own_vectors_are_saved_whole(path):
    rng = np.random.default_rng(0)
    vectors, weights = rng.standard_normal((SIZE, 12)), rng.exponential(size=SIZE)
    database = sd.Database.from_noise(model(), asian(), vectors, weights=weights)
    database.save(path)
    np.testing.assert_array_equal(paths_of(sd.Database.load(path)), paths_of(database))


def test_a_measure_must_be_given_again_and_be_the_same(path, key):
    database = sd.Database.build(model(), asian(), key, SIZE, measure=shifted)
    database.save(path)
    loaded = sd.Database.load(path, measure=shifted)
    np.testing.assert_array_equal(paths_of(loaded), paths_of(database))
    with pytest.raises(ValueError, match="has weights"):
        loaded.bounds(model(), asian())
    with pytest.raises(ValueError, match="pass it as measure"):
        sd.Database.load(path)
    with pytest.raises(ValueError, match="other paths than the measure gives"):
        sd.Database.load(path, measure=lambda z: shifted(z, 0.31))


def test_a_failed_save_leaves_the_old_file_and_nothing_else(path, monkeypatch):
    def full(_):
        raise OSError("no space left")

    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        shared().save(path)
    assert [each.read_bytes() for each in path.parent.iterdir()] == [b"old"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: b"", "is truncated"),
        (lambda data: data[:-1], "is truncated"),
        (lambda data: data + b"\n", "has been altered"),
        (lambda data: data[:900] + bytes([data[900] ^ 1]) + data[901:], "checksum"),
        (lambda data: data[:8] + b"\2" + data[9:], "version 2, which is newer"),
        (lambda data: b"id,product\n", "is not a jaxsdmc database"),
    ],
)
def test_a_damaged_file_is_refused_by_name(change, message, path):
    path.write_bytes(change((SAVED / "random.sdmc").read_bytes()))
    with pytest.raises(ValueError, match=rf"asian\.sdmc.* {message}"):
        sd.Database.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda facts, arrays: facts.update(generator="philox"), "needs the generator 'philox'"),
        (lambda facts, arrays: facts.update(dim=6), "'probe' is float64 of shape"),
        (lambda facts, arrays: arrays["indices"].fill(0), "each of at least two paths once"),
        (lambda facts, arrays: arrays.update(probe=arrays["probe"] + 1e-7), "this release's gen"),
    ],
)
def test_a_whole_file_that_would_give_other_paths_is_refused(change, message, path):
    facts, arrays = container.read(SAVED / "random.sdmc")
    change(facts, arrays)
    container.write(path, facts, arrays)
    with pytest.raises(ValueError, match=message):
        sd.Database.load(path)


JUNK = [None, True, -1, 0, 1, 3, 30, 2**31, 10**30, 1.5, "", "given", "<f8", "|O", [], [0], {}]
JUNK += [[0, 2**31 - 1], [1, 1, 1], "threefry-box-muller-1", "sobol-hashed-owen-1"]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def spliced(rng, data):
    start = rng.integers(len(data))
    stop = start + pick(rng, [0, 1, 1, 4, 64, len(data)])
    return data[:start] + rng.bytes(pick(rng, [0, min(stop - start, 64), 3])) + data[stop:]


def with_junk(rng, node):
    """A JSON value with one part replaced or dropped."""
    if not (isinstance(node, dict | list) and node) or rng.random() < 0.1:
        return pick(rng, JUNK)
    node = node.copy()
    place = pick(rng, list(node) if isinstance(node, dict) else range(len(node)))
    if rng.random() < 0.15:
        del node[place]
    else:
        node[place] = with_junk(rng, node[place])
    return node


def sealed(header, body):
    """A file as the manual describes it, so that damage gets past the checksum."""
    length = 24 + len(header) + len(body) + 32
    content = struct.pack("<8sIIQ", b"\x89JAXSDMC", 1, len(header), length) + header + body
    return content + hashlib.sha256(content).digest()


def damaged(rng, data):
    end = 24 + struct.unpack_from("<I", data, 12)[0]
    header, body = data[24:end], data[end:-32]
    match rng.integers(5):
        case 0:
            return spliced(rng, data)
        case 1:
            return sealed(spliced(rng, header), body)
        case 2:
            return sealed(header, spliced(rng, body))
    return sealed(json.dumps(with_junk(rng, json.loads(header))).encode(), body)


def test_any_damage_gives_a_usable_database_or_a_clear_error(path):
    rng = np.random.default_rng(0)
    originals = [each.read_bytes() for each in sorted(SAVED.glob("*.sdmc"))]
    messages, loaded = [], 0
    for _ in range(2000):
        path.write_bytes(damaged(rng, pick(rng, originals)))
        try:
            database = sd.Database.load(path)
        except ValueError as error:
            messages.append(str(error))
        else:
            loaded += sd.SDMC(database, 4, nominal="importance").strata == 4
    assert all(each.startswith(f"{path} ") and len(each) < 400 for each in messages)
    assert loaded > 20
    assert len(messages) > 1500
