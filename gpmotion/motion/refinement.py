import numpy as np
from scipy import ndimage

from gpmotion.motion.groupwise import Groupwise, design_matrix, start
from gpmotion.motion.interpolation import invert, resample
from gpmotion.motion.lowrank import LowRank, TISSUE
from gpmotion.recon.sense import Coils, Sense
from gpmotion.threads import parallel_map


def halved(v):
    for axis in (-3, -2, -1):
        v = np.moveaxis(v, axis, 0)
        v = np.moveaxis((v[::2] + v[1::2]) / 2, 0, axis)
    return np.ascontiguousarray(v)


def doubled(v):
    for axis in (1, 2, 3):
        v = np.moveaxis(v, axis, 0)
        p = np.concatenate([v[:1], v, v[-1:]])
        o = np.empty((2 * len(v), *v.shape[1:]), v.dtype)
        o[::2] = 0.75 * v + 0.25 * p[:-2]
        o[1::2] = 0.75 * v + 0.25 * p[2:]
        v = np.moveaxis(o, 0, axis)
    return np.ascontiguousarray(v)


def regrid(fit, images, prepared, bins, coils):
    voxels = fit.basis / fit.h
    reference = fit.pull()
    def one(b):
        inverse = invert(np.tensordot(fit.coefficients[b], voxels, 1))
        moved = resample(reference, inverse[None], np.ones(1, np.float32))
        smooth = ndimage.gaussian_filter(images[b], 1.2, truncate=2.5)
        phase = smooth / np.maximum(np.abs(smooth), 1e-9)
        moved += ndimage.gaussian_filter((images[b] * phase.conj()).real - moved, 2.0, truncate=2.5)
        sense = Sense(prepared.kspace(bins.members[b], capped=False), coils)
        fit.images[b] = moved + (sense.unexplained(moved * phase) * phase.conj()).real
    parallel_map(one, range(len(images)))


def refine(prepared, maps, images, fields_mm, bins, stiffness, progress):
    grid = prepared.grid
    fh = int(np.argmax(np.abs(grid.direction[2])))
    share = bins.sizes / bins.sizes.sum()
    first = np.tensordot((design_matrix(bins.states, share, 1)[:, 0] * share).astype("f4"), fields_mm, 1) @ grid.direction.astype("f4")
    fit = start(np.abs(np.array(images)), grid.spacing_mm, fh, share, bins.states, first)
    coils = Coils(maps)
    for ch in "ssgsrsgsds":
        regrid(fit, images, prepared, bins, coils) if ch == "r" else {"s": fit.step, "g": fit.resegment, "d": fit.refit_design}[ch]()
    reference = fit.pull()
    size = fit.size()
    basis = (fit.basis / size[:, None, None, None, None]) @ grid.direction.T.astype(np.float32)
    return LowRank(reference, basis, fit.coefficients * size, size**2 / np.sum(size**2), np.full_like(basis, 0.002), np.full_like(basis[0], 0.01))
