import shutil
import subprocess
import sys

import gpmotion.numerics.compiled
from gpmotion.numerics.compiled import compiled


def test_a_loop_that_cannot_be_cached_still_compiles():
    names = {}
    exec("def double(x): return 2 * x", names)  # like a read-only install, it has no place for a cache
    assert compiled()(names["double"])(21) == 42


def test_a_change_to_a_called_file_is_not_hidden_by_the_cache(tmp_path):
    package = tmp_path / "gpmotion"
    (package / "numerics").mkdir(parents=True)
    shutil.copy(gpmotion.numerics.compiled.__file__, package / "numerics")
    (package / "__init__.py").touch()
    (package / "caller.py").write_text(
        "from gpmotion.numerics.compiled import compiled\nfrom gpmotion.called import value\n"
        "@compiled()\ndef run(): return value()\nprint(run(), len(run.stats.cache_hits))"
    )

    def run(value):
        source = f"from gpmotion.numerics.compiled import inner\n@inner\ndef value(): return {value}"
        (package / "called.py").write_text(source)
        command = [sys.executable, "-B", "-m", "gpmotion.caller"]
        return subprocess.check_output(command, cwd=tmp_path, text=True).strip()

    assert [run(1), run(1), run(2)] == ["1 0", "1 1", "2 0"]
