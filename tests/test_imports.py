import subprocess
import sys

import pytest

import jaxsdmc as sd

SCRIPT = """
import sys, jaxsdmc as sd
assert "jax" not in sys.modules
sd.price, sd.BlackScholes, sd.Asian
unneeded = "sdmc", "greeks.verb", "book", "plots", "exercise", "models.heston"
assert not [name for name in unneeded if f"jaxsdmc.{name}" in sys.modules]
assert not {"scipy.stats", "matplotlib", "optax", "rich"} & set(sys.modules)
import jaxsdmc.greeks.verb
assert sd.greeks is sys.modules["jaxsdmc.greeks.verb"].greeks
assert set(sd.__all__) <= set(vars(sd)) & set(dir(sd))
"""


def test_a_price_imports_only_what_it_needs():
    subprocess.run([sys.executable, "-c", SCRIPT], check=True)


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="no attribute 'prise'"):
        sd.prise  # noqa: B018
