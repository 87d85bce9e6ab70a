import numpy as np
from scipy import ndimage

from gpmotion.arrays import Array
from gpmotion.motion.cavity import depth_mm, segment
from gpmotion.motion.interpolation import resample
from gpmotion.motion.smooth import CosineSeries, separable, S
from gpmotion.threads import parallel_map

P = dict(floor=0.005, fine=0.6, shade=15.0, stiff=3.0, robust=1.0, quad=1, edge=0.8, cont=1.0, txy=2.0, tz=15.0, img=0.02, dp=0.1, e0=3.0, band=1.0, d0=18.0)
F = np.float32


def pooled(v, f):
    for axis in range(3):
        s = v.shape
        v = v.reshape(*s[:axis], s[axis] // f, f, *s[axis + 1 :])
        v = sum(v[(slice(None),) * (axis + 1) + (i,)] for i in range(f))
    return v


def stretched(v, shape):
    ms = [np.array([np.interp((np.arange(n) + 0.5) / n * m - 0.5, np.arange(m), e) for e in np.eye(m)], F).T for n, m in zip(shape, v.shape)]
    return separable(ms, v)


class Groupwise:
    def __init__(self, images, spacing_mm, fh, share, design, series, terms, inside):
        self.images, self.h, self.fh, self.share, self.design = images, spacing_mm.astype(F), fh, share, design
        self.series, self.terms = series, terms
        self.shape = images.shape[1:]
        self.f = max(f for f in (1, 2, 4) if f == 1 or (f * self.h.min() <= 14 and all(n % f == 0 for n in self.shape)))
        self.pulled = np.empty_like(images)
        mean = np.tensordot(share.astype(F), images, 1)
        self.depth = depth_mm(mean, self.h, fh)
        self.inside = (self.depth > P["d0"]).astype(F) if inside is None else inside
        self.trust = self._trust(mean)

    def _trust(self, mean):
        trust = np.ones_like(mean)
        ax = self.fh
        planes = np.moveaxis(mean, ax, 0).reshape(mean.shape[ax], -1)
        level = np.percentile(planes, 85, axis=1)
        n = len(level); q = n // 5
        ok = np.ones(n, bool)
        ok[:q] = level[:q] > P["edge"] * level[:q+1].max()
        ok[-q:] = level[-q:] > P["edge"] * level[-q-1:].max()
        np.moveaxis(trust, ax, 0)[~ndimage.binary_erosion(ok, iterations=P.get("er", 1))] = 0
        return trust

    @property
    def coefficients(self):
        return (self.design - self.design[0]).astype(F)

    def layer(self, n):
        return np.array([self.series.field(np.ascontiguousarray(t[..., 3 * n : 3 * n + 3]), self.shape) for t in self.terms])

    @property
    def basis(self):
        a, b = self.layer(0), self.layer(1)
        a -= b; a *= np.repeat(self.inside[..., None], 3, -1); a += b
        return a

    def pull(self, basis=None):
        voxels = (self.basis if basis is None else basis)
        voxels = (voxels.reshape(-1, self.shape[2] * 3) / np.tile(self.h, self.shape[2])).reshape(voxels.shape)
        def one(b):
            self.pulled[b] = resample(self.images[b], voxels, self.coefficients[b])
        parallel_map(one, range(len(self.images)))
        self.valid = self.trust * np.clip(resample(self.trust, voxels, self.coefficients[-1]), 0, 1)
        self.reference = np.tensordot(self.share.astype(F), self.pulled, 1)
        self.smooth = ndimage.gaussian_filter(self.reference, P["fine"])
        return self.reference

    def unshaded(self, change, layers=None):
        x = self.smooth
        change = ndimage.gaussian_filter(change, P["fine"])
        gain = 0
        sig = np.maximum(P["shade"] / (self.h * self.f), 1.2)
        for member, use in layers or ((self.inside, self.inside), (1 - self.inside, 1 - self.inside)):
            w = member * self.valid * x
            num, den = (ndimage.gaussian_filter(pooled(w * v, self.f), sig) for v in (change, x))
            gain = gain + use * stretched(num / (np.abs(den) + F(1e-3 * self.f**3)), self.shape)
        return change - gain * x

    def changes(self, columns, layers=None):
        weights = (self.share[:, None] * columns).T.astype(F)
        return np.array(parallel_map(lambda c: self.unshaded(c, layers), np.tensordot(weights, self.pulled, 1)))

    def flow(self):
        rank = len(self.terms)
        a = self.design[:, 0]
        change = self.changes(orthonormal(np.c_[self.design, a**3, a**4], self.share))
        taps = np.array([1, -8, 0, 8, -1]) / 12
        gradient = np.stack([ndimage.correlate1d(self.smooth, taps / h, axis, mode="nearest") for axis, h in enumerate(self.h)])
        local = ndimage.uniform_filter(np.mean(change[rank:] ** 2, axis=0), 5)
        self.noise = np.median(local[::2, ::2, ::2][self.reference[::2, ::2, ::2] > 0.3])
        var = F(P["floor"] ** 2) + self.noise
        mis = ndimage.uniform_filter(change[0] ** 2, 3)
        weight = self.valid / (var + F(P["robust"]) * (np.maximum(local - self.noise, 0) + F(P.get("r1", 1)) * np.maximum(mis - self.noise, 0)))
        self.soft = ndimage.gaussian_filter(self.inside, P["band"])
        weight *= (2 * self.soft - 1) ** P.get("bp", 4)
        self.weight = weight / F(P["stiff"])
        return gradient, change[:rank]

    def size(self):
        body = self.reference[::2, ::2, ::2] > 0.3
        return np.sqrt(np.mean(np.sum(self.basis[:, ::2, ::2, ::2][:, body] ** 2, axis=-1), axis=1))

    def system(self, g):
        cells = tuple(n // self.f for n in self.shape)
        H = np.zeros((*cells, 6, 6), F); N = np.zeros((*cells, 3, 3), F)
        n = np.gradient(self.soft, *self.h)
        for a in range(3):
            for b in range(a + 1):
                p = self.weight * g[a] * g[b]
                inner = pooled(p * self.inside, self.f)
                H[..., a, b] = H[..., b, a] = inner
                H[..., 3 + a, 3 + b] = H[..., 3 + b, 3 + a] = np.maximum(pooled(p, self.f) - inner, 0) if a == b else pooled(p, self.f) - inner
                N[..., a, b] = N[..., b, a] = pooled(n[a] * n[b], self.f)
        N *= F(P["cont"] * self.h.prod() / 27 * self.h.min() / 3)
        N = np.block([[N, -N], [-N, N]])
        values = np.array([self.series.field(t, cells) for t in self.terms])
        m = pooled(self.inside * self.trust * (self.reference > 0.3), self.f); o = pooled((1 - self.inside) * self.trust * (self.reference > 0.3), self.f)
        ms = np.concatenate([np.einsum("xyz,jxyza->ja", w, values[..., s] ** 2) / (w.sum() + 1) for w, s in ((m, slice(0, 3)), (o, slice(3, 6)))], 1)
        total = ms[0].sum()
        ms = ms + P.get("mix", 0.1) * ms.sum(1, keepdims=True) / 2 + total * np.array([0, 2e-3, 2e-4, 2e-4])[: len(ms), None] + 1e-4
        self.ms = ms
        return H, N, values, self.series.variance[None, ..., None] * ms.astype(F)[:, None, None, None]

    def step(self):
        self.pull()
        g, change = self.flow()
        H, N, values, priors = self.system(g)
        def one(j):
            r = -self.weight * change[j]
            inner = r * self.inside
            force = np.stack([self.series.adjoint(w * g[a]) for w in (inner, r - inner) for a in range(3)], -1)
            force -= self.series.adjoint(np.einsum("xyzab,xyzb->xyza", N, values[j])) + self.terms[j] / priors[j]
            self.terms[j] += F(P.get("over", 1)) * self.series.solve(H + N, priors[j], force, S["its"])
        parallel_map(one, range(len(self.terms)))

    def resegment(self):
        a = self.design[:, 0]
        cols = orthonormal(np.c_[a, a**2], self.share)
        self.pull(); guide = self.smooth
        E = []
        for n, member in enumerate((self.inside, 1 - self.inside)):
            self.pull(self.layer(n))
            E.append(np.sum(self.changes(cols, ((member, F(1)),)) ** 2, axis=0))
            if n == 0: valid = self.valid
        e = F(P["e0"] * (self.noise + P["floor"] ** 2))
        cost = np.log((E[0] + e) / (E[1] + e)) * valid * self.valid
        self.cost = cost
        cost = cost - F(P["dp"]) * np.clip((self.depth - P["d0"]) / 10, -1, 0.3) + (self.depth < 4)
        tension = np.empty((3, *self.shape), F)
        for axis in range(3):
            step = np.diff(guide, axis=axis, append=np.take(guide, [-1], axis)) / self.h[axis]
            tension[axis] = (P["tz"] if axis == self.fh else P["txy"] * (0.2 + 0.8 / (1 + (step / P["img"]) ** 2))) / self.h[axis]
        segment(self.inside, cost.astype(F), tension, P.get("sits", 200))

    def refit_design(self):
        self.pull()
        g, _ = self.flow()
        sens = np.array([np.einsum("axyz,xyza->xyz", g, b) for b in self.basis[:2]])
        filtered = np.array(parallel_map(self.unshaded, sens * self.weight)).reshape(2, -1)
        normal = filtered.astype(float) @ sens.reshape(2, -1).T
        miss = (self.pulled.reshape(len(self.share), -1) - self.reference.ravel()) @ filtered.T
        delta = -np.linalg.solve(normal, miss.T).T
        delta -= self.design[:, :2] @ (self.design[:, :2].T @ (self.share[:, None] * delta))
        self.design = design_matrix(self.design[:, :2] + delta, self.share, len(self.terms))


def orthonormal(columns, share):
    root = np.sqrt(share)[:, None]
    q, r = np.linalg.qr(np.c_[np.ones(len(columns)), columns] * root)
    return (q * np.sign(np.diag(r)) / root)[:, 1:]


def design_matrix(states, share, rank):
    return orthonormal(np.c_[states, states[:, 0] ** 2, states[:, 0] * states[:, 1]], share)[:, :rank]


def start(images, spacing_mm, fh, share, states, first):
    """first: (*shape, 3) the main field"""
    series = CosineSeries(spacing_mm * images.shape[1:], P.get("finest", 3 * spacing_mm.min()))
    rank = 2 + P["quad"]
    terms = np.zeros((rank, *series.variance.shape, 6), F)
    fit = Groupwise(images, spacing_mm, fh, share, design_matrix(states, share, rank), series, terms, None)
    deep = ((fit.depth > 35) * fit.trust * (images[0] > 0.3)).astype(F) * 0.05
    H = pooled(deep, fit.f)[..., None, None] * np.eye(3, dtype=F)
    terms[0, ..., :3] = series.solve(H, np.repeat(series.variance[..., None], 3, -1) * 4, series.adjoint(first * deep[..., None]), 60)
    return fit
