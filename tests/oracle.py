"""The method written out subject by subject, with nothing from the package."""

from functools import cache
from itertools import pairwise
from statistics import fmean

import numpy as np
import statsmodels.api as sm
from scipy.optimize import brentq
from scipy.special import expit


def scad(size, weight):
    return weight * (
        (size <= weight) + np.maximum(3.7 * weight - size, 0) / (2.7 * weight) * (size > weight)
    )


def mcp(size, weight):
    return np.maximum(weight - size / 3.7, 0)


class Oracle:
    """`data` is sorted by id and visit. The same covariates are in all three models."""

    def __init__(self, data, covariates, structure, sequential=False, weights=None):
        self.structure, self.sequential = structure, sequential
        self.H = sm.add_constant(data[covariates].to_numpy(float))
        self.a, self.y, self.t = (data[name].to_numpy(float) for name in ("a", "y", "visit"))
        self.w = np.ones(len(data)) if weights is None else np.asarray(weights / np.mean(weights))
        self.rows = [np.flatnonzero(data["id"] == subject) for subject in data["id"].unique()]
        self.times = [tuple(self.t[r]) for r in self.rows]
        self.n, self.K = len(self.rows), self.H.shape[1]
        logistic = sm.GLM(self.a, self.H, sm.families.Binomial(), var_weights=self.w)
        self.beta = logistic.fit(tol=1e-13).params
        self.X = np.hstack([self.H, self.a[:, None] * self.H])
        self.D = self.instruments(self.beta)

    def instruments(self, beta):
        surprise = self.a - expit(self.H @ beta)
        return self.w[:, None] * np.hstack([self.H, surprise[:, None] * self.H])

    def correlation(self, e, scale):
        """A function from a subject's times to its working correlation."""
        root = np.sqrt(self.w)
        e, several = e * root, [r.tolist() for r in self.rows if len(r) > 1]

        def mean_product(pairs):
            top, bottom = (
                sum(fmean([v[j] * v[k] for j, k in own]) for own in pairs)
                for v in (e.tolist(), root.tolist())
            )
            return top / bottom / scale

        if self.structure == "independence":
            return lambda t: np.eye(len(t))
        if self.structure == "exchangeable":
            alpha = mean_product([[(j, k) for j in r for k in r if j != k] for r in several])
            return lambda t: alpha + (1 - alpha) * np.eye(len(t))
        if self.structure == "ar1":
            target = mean_product([list(pairwise(r)) for r in several])
            steps = [(j, k, len(r) - 1) for r in several for j, k in pairwise(r)]
            j, k, count = np.transpose(steps)
            shares, gaps = root[j] * root[k] / count, self.t[k] - self.t[j]
            alpha = brentq(lambda a: np.average(a**gaps, weights=shares) - target, 0, 1, xtol=1e-14)
            return lambda t: alpha ** np.abs(t[:, None] - t)
        sums, counts = np.zeros((2, *[int(self.t.max()) + 1] * 2))
        for r in self.rows:
            block = np.ix_(*[self.t[r].astype(int)] * 2)
            sums[block] += np.outer(e[r], e[r])
            counts[block] += np.outer(root[r], root[r])
        matrix = sums / counts / scale
        np.fill_diagonal(matrix, 1)
        return lambda t: matrix[np.ix_(*[t.astype(int)] * 2)]

    def inverses(self, theta):
        """Each subject's inverse working covariance, or its sequential form."""
        e = self.y - self.X @ theta
        top, bottom = (sum(v[r].sum() / len(r) for r in self.rows) for v in (self.w * e**2, self.w))
        scale = top / bottom
        correlation = self.correlation(e, scale)

        @cache
        def inverse(times):
            V = scale * correlation(np.array(times))
            if not self.sequential:
                return np.linalg.inv(V)
            root = np.linalg.inv(np.linalg.cholesky(V))
            return np.diag(np.diag(root)) @ root

        return [inverse(times) for times in self.times]

    def scores(self, theta, inverses, beta=None):
        D, e = self.D if beta is None else self.instruments(beta), self.y - self.X @ theta
        return np.array([D[r].T @ W @ e[r] for r, W in zip(self.rows, inverses, strict=True)])

    def breads(self, inverses):
        return np.array(
            [self.D[r].T @ W @ self.X[r] for r, W in zip(self.rows, inverses, strict=True)]
        )

    def ridge(self, theta, weight, penalty=scad, guard=0.0):
        size = np.abs(theta)
        ridge = (
            np.divide(
                penalty(size, weight), guard + size, out=np.zeros_like(size), where=guard + size > 0
            )
            if weight
            else 0 * size
        )
        ridge[: self.K + 1] = 0
        return self.n * np.diag(ridge)

    def algorithm_1(self, weight, penalty=scad):
        theta = np.linalg.solve(self.D.T @ self.X, self.D.T @ self.y)
        for _ in range(1000):
            inverses, E = self.inverses(theta), self.ridge(theta, weight, penalty, 1e-6)
            score = self.scores(theta, inverses).sum(axis=0)
            step = np.linalg.solve(self.breads(inverses).sum(axis=0) + E, score - E @ theta)
            theta = theta + step
            if np.linalg.norm(step) < 1e-8:
                return theta
        raise AssertionError("The oracle did not converge.")

    def dric(self, theta, weight):
        kept = np.ix_(theta != 0, theta != 0)
        H = self.breads(self.inverses(theta)).sum(axis=0)[kept]
        df = np.trace(np.linalg.solve(H + self.ridge(theta, weight)[kept], H))
        loss = np.mean(
            self.w * np.abs(self.a - expit(self.H @ self.beta)) * (self.y - self.X @ theta) ** 2
        )
        return np.log(loss) + np.log(np.log(self.n)) * np.log(2 * self.K) * df / self.n, df

    def propensity_scores(self, beta):
        terms = self.H * (self.w * (self.a - expit(self.H @ beta)))[:, None]
        return np.array([terms[r].sum(axis=0) for r in self.rows])

    def paper(self, theta, weight):
        """The covariance of the kept blip terms."""
        inverses, blip = self.inverses(theta), np.flatnonzero(theta[self.K :]) + self.K
        own, other = self.scores(theta, inverses)[:, blip], self.propensity_scores(self.beta)
        meat = own.T @ own - own.T @ other @ np.linalg.solve(other.T @ other, other.T @ own)
        bread = (self.breads(inverses).sum(axis=0) + self.ridge(theta, weight))[np.ix_(blip, blip)]
        return np.linalg.inv(bread) @ meat @ np.linalg.inv(bread).T

    def sandwich(self, theta, leave_out, anchor=None):
        """ "robust" or, with `leave_out`, "bias_reduced", on the kept terms."""
        inverses, kept = self.inverses(theta if anchor is None else anchor), np.flatnonzero(theta)
        chance, e = expit(self.H @ self.beta), self.y - self.X @ theta
        slope = self.H * (self.w * chance * (1 - chance))[:, None]
        sensitivity = np.zeros((2 * self.K, self.K))
        for r, W in zip(self.rows, inverses, strict=True):
            sensitivity[self.K :] += self.H[r].T @ np.diag(W @ e[r]) @ slope[r]
        moves = np.linalg.solve(self.H.T @ slope, self.propensity_scores(self.beta).T)
        adjusted = (self.scores(theta, inverses) - (sensitivity @ moves).T)[:, kept]
        breads = self.breads(inverses)[:, kept][:, :, kept]
        total = breads.sum(axis=0)
        c = np.array(
            [
                np.linalg.solve(total - leave_out * B, u)
                for B, u in zip(breads, adjusted, strict=True)
            ]
        )
        return c.T @ c

    def stacked(self, theta):
        influence = self.influence(theta)
        return influence @ influence.T

    def influence(self, theta):
        """Each subject's, from the stacked equations with a bread from central differences."""
        inverses, kept = self.inverses(theta), np.flatnonzero(theta)

        def equations(point):
            full, beta = np.zeros_like(theta), point[len(kept) :]
            full[kept] = point[: len(kept)]
            return np.hstack(
                [self.scores(full, inverses, beta)[:, kept], self.propensity_scores(beta)]
            )

        point = np.append(theta[kept], self.beta)
        steps = 1e-5 * np.eye(len(point))
        bread = np.transpose(
            [(equations(point + h) - equations(point - h)).sum(0) / 2e-5 for h in steps]
        )
        return -np.linalg.solve(bread, equations(point).T)[: len(kept)]
