"""Slow, plain references that share no code with the package, and the plants the tests use."""

from types import SimpleNamespace

import numpy as np
from scipy import linalg

from streamslds import Model


def dense(model, Y, variance, mean=0.0, commands=None, matrices=None):
    """Condition the joint Gaussian of all states, inputs and readings in one solve."""
    n, m, p, K = model.n, model.m, model.p, len(Y)
    size = n + K * (m + n + p)
    sources, blocks = np.eye(size), [model.P0]
    x, x_mean = sources[:n], model.x0
    hidden, hidden_mean, seen, seen_mean = [], [], [], []
    for k in range(K):
        at = SimpleNamespace(**vars(model) | {name: value[k] for name, value in (matrices or {}).items()})
        u, w, v = np.split(sources[n + k * (m + n + p) :][: m + n + p], [m, m + n])
        mu, c = np.broadcast_to(mean, (K, m))[k], np.zeros(0) if commands is None else commands[k]
        blocks += [np.diag(np.broadcast_to(variance, (K, m))[k]), np.block([[at.Q, at.S], [at.S.T, at.R]])]
        hidden += [x, u]
        hidden_mean += [x_mean, mu]
        seen.append(at.C @ x + at.D @ u + v)
        seen_mean.append(at.C @ x_mean + at.D @ mu + at.D_command @ c + at.y_offset)
        x, x_mean = at.A @ x + at.B @ u + w, at.A @ x_mean + at.B @ mu + at.B_command @ c + at.x_offset
    present = ~np.isnan(np.ravel(Y))
    H, G, cov = np.vstack(hidden), np.vstack(seen)[present], linalg.block_diag(*blocks)
    cross = G @ cov @ H.T
    gain = np.linalg.solve(G @ cov @ G.T, cross).T
    centre = np.concatenate(hidden_mean) + gain @ (np.ravel(Y) - np.concatenate(seen_mean))[present]
    spread = np.diag(H @ cov @ H.T - gain @ cross).clip(0)
    (x, u), (x_var, u_var) = (np.hsplit(a.reshape(K, n + m), [n]) for a in (centre, spread))
    return SimpleNamespace(x=x, u=u, x_std=np.sqrt(x_var), u_std=np.sqrt(u_var))


def disturbance_smoother(model, Y, gamma, mu):
    """The kernel's recursions with plain covariances: x, var x, q and s at every sample."""
    A, B, C, D = model.A, model.B, model.C, model.D
    x, P, stored = model.x0, model.P0, []
    for y, g, m in zip(Y, gamma, mu, strict=True):
        F = C @ P @ C.T + D * g @ D.T + model.R
        G = (A @ P @ C.T + B * g @ D.T + model.S) @ np.linalg.inv(F)
        v = y - C @ x - D @ m
        stored.append((x, P, np.linalg.inv(F), G, v))
        x, P = A @ x + B @ m + G @ v, A @ P @ A.T + B * g @ B.T + model.Q - G @ F @ G.T
    r, N, out = np.zeros(model.n), np.zeros((model.n, model.n)), []
    for x, P, Fi, G, v in reversed(stored):
        e, E, L = Fi @ v - G.T @ r, B - G @ D, A - G @ C
        q, s = D.T @ e + B.T @ r, np.diag(D.T @ Fi @ D + E.T @ N @ E)
        r, N = C.T @ e + A.T @ r, C.T @ Fi @ C + L.T @ N @ L
        out.append((x + P @ r, np.diag(P - P @ N @ P), q, s))
    return [np.array(column[::-1]) for column in zip(*out, strict=True)]


def stable(rng, n, radius=0.9):
    A = rng.normal(size=(n, n))
    return A * radius / np.abs(np.linalg.eigvals(A)).max()


def random_model(rng, n, m, p, commands=0, **changes):
    """A model with every optional part in use."""
    mix = rng.normal(size=(n + p, 2 * (n + p))) / np.sqrt(n + p)
    noise = mix @ mix.T
    shapes = {"B": (n, m), "C": (p, n), "D": (p, m), "x0": n, "x_offset": n, "y_offset": p}
    shapes |= {"B_command": (n, commands), "D_command": (p, commands)}
    fields = {name: rng.normal(size=shape) for name, shape in shapes.items()}
    fields |= {"A": stable(rng, n), "Q": noise[:n, :n], "S": noise[:n, n:], "R": noise[n:, n:], "P0": 2}
    return Model(**fields | changes)


def simulate(model, U, rng):
    """Return the states and readings of a plant with no commands, offsets or cross-covariance."""
    W, V = (rng.multivariate_normal(np.zeros(len(c)), c, len(U), method="eigh") for c in (model.Q, model.R))
    X, drive = np.empty((len(U), model.n)), U @ model.B.T + W
    x = rng.multivariate_normal(model.x0, model.P0)
    for k in range(len(U)):
        X[k], x = x, model.A @ x + drive[k]
    return X, X @ model.C.T + U @ model.D.T + V


def paper_setting(seed, steps, *, n=30, m=100, p=20, active=5, size=5.0, common=False, noise=1.25):
    """Return (model, X, U, Y). The default noise is an SNR of 20 dB at the default size."""
    rng = np.random.default_rng(seed)
    B, C, D = rng.normal(size=(n, m)), rng.normal(size=(p, n)), rng.normal(size=(p, m))
    model = Model(A=stable(rng, n), B=B, C=C, D=D, Q=1, R=noise)
    U, support = np.zeros((steps, m)), rng.choice(m, active, replace=False)
    for u in U:
        u[support if common else rng.choice(m, active, replace=False)] = size * rng.normal(size=active)
    X, Y = simulate(model, U, rng)
    return model, X, U, Y


def redundant_plant(rng, actuators=0):
    """Four states under eight sensors of unit noise, each sensor and actuator open to attack."""
    A, C, B = stable(rng, 4), rng.normal(size=(8, 4)), rng.normal(size=(4, actuators))
    return Model(A=A, B=B, C=C, Q=0.01, R=1).with_sensor_attacks()


def nmse(estimate, truth):
    """Normalised mean squared error in dB."""
    return 10 * np.log10(np.sum((estimate - truth) ** 2) / np.sum(truth**2))


def stacked(estimates):
    """Turn a list of Estimates into arrays like those of a Result."""
    names = ("index", "x", "u", "x_std", "u_std")
    return SimpleNamespace(**{name: np.array([getattr(e, name) for e in estimates]) for name in names})


def stream(estimator, Y, **keywords):
    """Return the filtered and the final estimates of a whole record."""
    steps = [each for step in estimator.update_many(Y, **keywords) for each in (*step.skipped, step)]
    final = [step.smoothed for step in steps if step.smoothed] + estimator.flush()
    return stacked([step.filtered for step in steps]), stacked(final)


def stacked_system(model):
    """The paper's transition and output matrices for the state (x, u)."""
    return np.block([[model.A, model.B], [np.zeros((model.m, model.n + model.m))]]), np.hstack(
        [model.C, model.D]
    )


def paper_sbl(model, Y, iterations):
    """The paper's SBL-RKS, step for step: EM around a Rauch-Tung-Striebel smoother of the stacked state."""
    n, (A, C), eye = model.n, stacked_system(model), np.eye(model.n + model.m)
    gamma = np.ones((len(Y), model.m))
    for _ in range(iterations):
        xi, P, predicted, estimated = np.zeros(len(A)), eye, [], []
        for y, g in zip(Y, gamma, strict=True):
            xi, P = A @ xi, A @ P @ A.T + linalg.block_diag(model.Q, np.diag(g))
            predicted.append((xi, P))
            G = P @ C.T @ np.linalg.inv(model.R + C @ P @ C.T)
            xi, P = xi + G @ (y - C @ xi), (eye - G @ C) @ P
            estimated.append((xi, P))
        for k in reversed(range(len(Y) - 1)):
            (xi, P), (xi_next, P_next), (xi_smooth, P_smooth) = (
                estimated[k],
                predicted[k + 1],
                estimated[k + 1],
            )
            K = P @ A.T @ np.linalg.inv(P_next)
            estimated[k] = xi + K @ (xi_smooth - xi_next), P + K @ (P_smooth - P_next) @ K.T
        mean, variance = np.array([xi for xi, _ in estimated]), np.array([np.diag(P) for _, P in estimated])
        gamma = mean[:, n:] ** 2 + variance[:, n:]
    std = np.sqrt(variance)
    return SimpleNamespace(x=mean[:, :n], u=mean[:, n:], x_std=std[:, :n], u_std=std[:, n:])
