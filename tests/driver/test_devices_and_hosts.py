import json
import signal

import jax
import numpy as np
import pytest

import jaxsdmc as sd
from tests.driver import scenarios
from tests.driver.processes import loopback, together
from tests.judging import ASIAN, MODEL, TIMES


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-11)


def two_hosts(name, folder):
    address = loopback()
    return together(*([scenarios.__name__, name, address, rank, folder] for rank in range(2)))


def test_any_number_of_devices_gives_the_same_estimate():
    (ended,) = together([scenarios.__name__, "on_devices"])
    assert ended.status == 0, ended.err
    found = ended.findings
    assert found["used"] == 8
    for count in "1238":
        assert_same(found[count], scenarios.at_a_tolerance())
    for each in scenarios.delta, scenarios.traced:
        assert_same(found[each.__name__], each())


def test_two_hosts_agree_and_resume_after_one_is_killed(tmp_path):
    def alone(product):
        return scenarios.numbers(sd.price(MODEL, product, scenarios.KEY, **scenarios.LONG))

    survivor, victim = two_hosts("until_killed", tmp_path)
    for rank, found in enumerate([survivor.findings, victim.findings]):
        assert_same(found["at_a_tolerance"], scenarios.at_a_tolerance())
        assert_same(found["an_array"], scenarios.an_array())
        assert_same(found["database"], scenarios.database())
        assert "strike is 50.0 here and 51.0 there" in found["different"]
        assert_same(found["alone"], alone(sd.Asian(50.0 + rank, TIMES)))
        assert "cannot be used" in found["unwritable"]
    assert victim.status == -signal.SIGKILL
    assert survivor.status != 0
    assert "ConnectionError: process 0 lost contact" in survivor.err

    (file,) = tmp_path.iterdir()
    saved = json.loads(file.read_text().splitlines()[1])
    assert file.name == "run0"
    assert 0 < saved["reached"] < saved["stop"]

    victim, survivor = two_hosts("resumed", tmp_path)
    assert victim.findings == survivor.findings
    assert survivor.findings["first save"] > saved["reached"]
    assert_same(survivor.findings["resumed"], alone(ASIAN))
    # This time the coordinator died, and JAX may end the other before Python has its say.
    assert survivor.status != 0
    assert "lost contact" in survivor.err or "another task died" in survivor.err


@pytest.mark.parametrize("devices", [[], 2, "gpu", ["cpu:0"]])
def test_devices_must_be_devices(devices, key):
    with pytest.raises(ValueError, match="devices must be a JAX device or a list"):
        sd.price(MODEL, ASIAN, key, devices=devices)


def test_devices_must_be_distinct(key):
    with pytest.raises(ValueError, match="devices must be distinct"):
        sd.price(MODEL, ASIAN, key, devices=jax.devices()[:1] * 2)
