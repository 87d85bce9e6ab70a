"""The least scan and configuration that train, for tests that start many real trainings."""

from gpmotion.stages.simulate import simulate

QUICK = """
[bins]
count = 6

[recon]
engine = "builtin"
iterations = 2
bart_iterations = 2
calibrate = false

[motion]
refine = false

[gate]
criterion = "percentile"
"""


def write_least(folder):
    """Fill a folder with ``scan.h5``, ``truth.h5`` and ``quick.toml``."""
    simulate(folder, matrix=16, coils=2, snr=60, duration_s=30)
    (folder / "quick.toml").write_text(QUICK)
