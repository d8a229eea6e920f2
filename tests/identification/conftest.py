import numpy as np
import pytest

from streamslds import Model


@pytest.fixture(scope="session")
def random_plant():
    def make(seed, n=4, p=8, Q=1.0, R=1.0, commands=0):
        random = np.random.default_rng(seed)
        A = random.standard_normal((n, n))
        A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
        C, B = random.standard_normal((p, n)), random.standard_normal((n, commands))
        return Model(A=A, C=C, Q=Q, R=R, B_command=B)

    return make


@pytest.fixture(scope="session")
def readings():
    def run(plant, rows, seed, commands=None):
        random = np.random.default_rng(seed)
        commands = np.zeros((rows, len(plant.commands))) if commands is None else commands
        states = random.multivariate_normal(np.zeros(plant.n), plant.Q, rows)
        states[1:] += commands[:-1] @ plant.B_command.T
        for k in range(1, rows):
            states[k] += plant.A @ states[k - 1]
        noise = random.multivariate_normal(np.zeros(plant.p), plant.R, rows)
        return states @ plant.C.T + commands @ plant.D_command.T + noise

    return run
