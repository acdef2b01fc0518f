"""How release 0.1.0 (commit f6d440d) wrote the files in this folder.

They are never to be written again: they stand for files that users hold.
"""

from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import jax
from calls import ASIAN, CALLS, MODEL

import jaxsdmc as sd
from jaxsdmc.driver.checkpoint import Checkpoint

HERE = Path(__file__).parent


def save_and_stop(self, state, save=Checkpoint.save):
    save(self, state)
    raise KeyboardInterrupt


if __name__ == "__main__":
    if [*HERE.glob("*.ckpt"), *HERE.glob("*.sdmc")]:
        raise SystemExit("The files exist, and are never to be written again.")
    jax.config.update("jax_enable_x64", True)
    for name, call in CALLS.items():
        with patch.object(Checkpoint, "save", save_and_stop), suppress(KeyboardInterrupt):
            call.run(checkpoint=HERE / f"{name}.ckpt")
    sd.Database.build(MODEL, ASIAN, jax.random.key(0), size=1024).save(HERE / "asian.sdmc")
