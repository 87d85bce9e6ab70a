import os
import shutil
import subprocess
import sys

import gpmotion.numerics.compiled
from gpmotion.numerics.compiled import compiled


def test_a_loop_that_cannot_be_cached_still_compiles_and_warns_once(caplog):
    gpmotion.numerics.compiled._warn_of_no_cache.cache_clear()
    names = {}
    exec("def double(x): return 2 * x", names)  # like a read-only install, it has no place for a cache
    assert [compiled()(names["double"])(each) for each in (21, 2)] == [42, 4]
    assert caplog.text.count("every run compiles it again") == 1 and "NUMBA_CACHE_DIR" in caplog.text


def test_the_cache_hides_no_change_to_a_called_file_and_keeps_processors_apart(tmp_path):
    package = tmp_path / "gpmotion"
    (package / "numerics").mkdir(parents=True)
    shutil.copy(gpmotion.numerics.compiled.__file__, package / "numerics")
    (package / "__init__.py").touch()
    (package / "caller.py").write_text(
        "from gpmotion.numerics.compiled import compiled\nfrom gpmotion.called import value\n"
        "@compiled()\ndef run(): return value()\nprint(run(), len(run.stats.cache_hits))"
    )

    def run(value, **variables):
        source = f"from gpmotion.numerics.compiled import inner\n@inner\ndef value(): return {value}"
        (package / "called.py").write_text(source)
        command = [sys.executable, "-B", "-m", "gpmotion.caller"]
        return subprocess.check_output(
            command, cwd=tmp_path, env=os.environ | {"NUMBA_CACHE_DIR": ""} | variables, text=True
        ).strip()

    assert [run(1), run(1, NUMBA_CPU_NAME="generic"), run(1), run(2)] == ["1 0", "1 0", "1 1", "2 0"]
    assert len(list(package.rglob("*.nbi"))) == 3  # the processors share no index, so they cannot race


FOURIER = """
import numpy as np
from gpmotion.numerics.fourier import nufft
from gpmotion.numerics.compact import Compact
k = np.random.default_rng(0).uniform(-0.5, 0.5, (50, 3))
operator, samples = nufft.make_nufft((9, 14, 100), k), nufft.empty_groups(8, 50)[0]
operator.images[...] = 0
operator.images[1, 9, 70] = operator.apodisation((9, 14, 100))[1, 9, 70]
operator.forward(samples)
error = np.abs(samples[operator.places, 7] - np.exp(-2j * np.pi * k @ [-3, 2, 20]))
packed = Compact.of(samples[None]).take()[0]
print(error.max() < 0.03 and np.abs(packed - samples).max() < 1e-4)
"""


def test_a_plain_processor_computes_the_same():
    environment = os.environ | {"NUMBA_CPU_NAME": "generic"}
    assert subprocess.check_output([sys.executable, "-c", FOURIER], env=environment, text=True) == "True\n"
