"""Train on a simulated patient, follow a lesion while the patient shifts, and plot the result.

Run it with ``python examples/follow_a_target.py``, or cell by cell in an editor that reads ``# %%``. It takes
about a minute, and writes the scans, the model and two pictures into the folder ``example``.
"""

# %% Simulate two scans of one subject. With your own data, start from their ISMRMRD files instead.
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import gpmotion

folder = Path("example")
training = gpmotion.simulate(folder / "training", matrix=48, duration_s=80)
treatment = gpmotion.simulate(
    folder / "treatment", matrix=48, duration_s=16, mode="navigators", pattern="bulk"
)
lesion_mm = gpmotion.inspect(treatment.truth)["lesion_mm"]  # LPS, on the reference image

# %% Learn the model, estimate the motion, and accept it where the lesion is known to within 2 mm.
model = gpmotion.train(training.scan, folder / "model.h5", recon="builtin")
points = {"lesion": lesion_mm}
motion = gpmotion.reject(model, gpmotion.infer(model, treatment.scan), points=points, tolerance_mm=2)
tracks = gpmotion.track(model, motion, points=points)
evaluation = gpmotion.evaluate(model, motion, truth=treatment.truth)
print(model, motion, tracks, evaluation, sep="\n")

# %% Plot the lesion's track, and compare its true error with the bound that the gate judges.
time_s, moved_mm, sd_mm = tracks.time_s, tracks.positions_mm[:, 0] - lesion_mm, tracks.sd_mm[:, 0]
figure, (above, below) = plt.subplots(2, sharex=True, figsize=(9, 5.5), layout="constrained")
for axis, name in enumerate(("left", "posterior", "superior")):
    above.plot(time_s, moved_mm[:, axis], label=name)
    above.fill_between(time_s, *(moved_mm[:, axis] + z * sd_mm[:, axis] for z in (-1.96, 1.96)), alpha=0.25)
above.set(title="The lesion's displacement, with its 95% interval", ylabel="mm")
below.plot(time_s, evaluation.errors.target_mm, "k", label="true error")
below.plot(time_s, motion.verdicts.score, "C4", label="error bound")
below.axhline(motion.verdicts.threshold, color="C3", linestyle="--", label="tolerance")
below.set(title="The gate", xlabel="time (s)", ylabel="mm")
for panel in (above, below):
    full_height = panel.get_xaxis_transform()
    panel.fill_between(
        time_s, 0, 1, ~tracks.accepted, color="0.88", transform=full_height, label="rejected", zorder=0
    )
    panel.legend(loc="center left", bbox_to_anchor=(1, 0.5))
figure.savefig(folder / "track.png")

# %% Plot the field and its uncertainty at the deepest accepted breath, in the lesion's coronal plane.
dynamic = np.argmin(np.where(tracks.accepted, moved_mm[:, 2], np.inf))
fields, estimates = motion.fields(model), motion.estimates
field_mm, field_sd_mm = fields.expand(estimates.mean[dynamic], estimates.variance[dynamic])
plane = np.s_[:, round(fields.grid.to_index(lesion_mm)[1]), :]  # the array axes of an axial scan are L, P, S
left_mm, _, superior_mm = np.moveaxis(fields.grid.positions_mm()[plane], -1, 0)
image = model.reference.image[plane]
in_tissue = np.where(image > 0.3, 1, np.nan)

figure, (first, second) = plt.subplots(1, 2, sharey=True, figsize=(10, 4.6), layout="constrained")
first.pcolormesh(left_mm, superior_mm, image, cmap="gray")
arrows = left_mm, superior_mm, in_tissue * field_mm[plane][..., 0], in_tissue * field_mm[plane][..., 2]
first.quiver(*(each[::2, ::2] for each in arrows), color="C1", angles="xy", scale_units="xy", scale=1)
first.set(title=f"The field at {time_s[dynamic]:.1f} s, on the reference image", ylabel="superior (mm)")
shown = second.pcolormesh(left_mm, superior_mm, in_tissue * np.linalg.norm(field_sd_mm[plane], axis=-1))
second.set(title="Its standard deviation in tissue")
figure.colorbar(shown, label="mm")
for panel in (first, second):
    panel.plot(lesion_mm[0], lesion_mm[2], "r+", markersize=12)
    panel.set(xlabel="left (mm)", aspect="equal")
figure.savefig(folder / "field.png")
