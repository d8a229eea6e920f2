"""The stated cost as one dense least-squares problem, and the problems that the methods are tried on."""

from types import SimpleNamespace

import numpy as np

from tests.reference import random_model

KINDS = ["plain", "no feed-through", "awkward"]


def problem(kind, seed=0, *, n=3, m=5, p=4, steps=12):
    """Return (model, Y, keywords). An awkward one has gaps, commands, S and matrices that vary."""
    rng = np.random.default_rng(seed)
    if kind == "awkward":
        model, *plants = (random_model(rng, n, m, p, 1) for _ in range(steps + 1))
        names = [*"ABCDQRS", "B_command", "D_command", "x_offset", "y_offset"]
        given = {"matrices": {name: np.array([getattr(each, name) for each in plants]) for name in names}}
        given["commands"] = rng.normal(size=(steps, 1))
    else:
        changes = {"S": 0, "x_offset": 0, "y_offset": 0} | ({} if kind == "plain" else {"D": 0})
        model, given = random_model(rng, n, m, p, **changes), {}
        plants = [model] * steps
    x, Y = model.x0, np.empty((steps, p))
    for k, at in enumerate(plants):
        u = 8 * rng.normal(size=m) * (rng.random(m) < 0.6) * (np.arange(m) < 2)
        Y[k] = at.C @ x + at.D @ u + rng.normal(size=p)
        x = at.A @ x + at.B @ u + rng.normal(size=n)
    if kind == "awkward":
        Y[np.arange(0, steps, 2), rng.integers(p, size=(steps + 1) // 2)] = np.nan
    return model, Y, given


class Misfit:
    """‖X x + U u − d‖² over the stacked states and inputs: the first state's prior, and every noise."""

    def __init__(self, model, Y, commands=None, matrices=None):
        n, m, K = model.n, model.m, len(Y)
        unknowns = np.eye(K * (n + m) + 1)
        x, u, one = unknowns[: K * n].reshape(K, n, -1), unknowns[K * n : -1].reshape(K, m, -1), unknowns[-1]
        rows = [np.linalg.solve(np.linalg.cholesky(model.P0), x[0] - np.outer(model.x0, one))]
        for k, y in enumerate(Y):
            at = SimpleNamespace(**vars(model) | {name: each[k] for name, each in (matrices or {}).items()})
            c = np.zeros(0) if commands is None else commands[k]
            v = np.outer(y - at.y_offset - at.D_command @ c, one) - at.C @ x[k] - at.D @ u[k]
            w = x[(k + 1) % K] - np.outer(at.x_offset + at.B_command @ c, one) - at.A @ x[k] - at.B @ u[k]
            there = np.concatenate([~np.isnan(y), np.full(n, k < K - 1)])
            noise = np.block([[at.R, at.S.T], [at.S, at.Q]])[np.ix_(there, there)]
            rows.append(np.linalg.solve(np.linalg.cholesky(noise), np.vstack([v, w])[there]))
        self.X, self.U, minus = np.hsplit(np.vstack(rows), [K * n, K * (n + m)])
        self.d = -minus[:, 0]

    def __call__(self, result):
        return np.sum((self.X @ result.x.ravel() + self.U @ result.u.ravel() - self.d) ** 2)
