"""Linear runs solved in exact arithmetic, and the hard models that they are drawn from."""

import mpmath
import numpy as np
import scipy.linalg

FLAT = mpmath.mpf(10) ** 150  # the variance that stands for no prior


def exact_run(x0, P0, steps, digits=400):
    """Filtered and smoothed (states, covariances) by the textbook formulas. A step is (F, Q, H, z, variances).

    The smoother is the adjoint one of Bryson and Frazier, which inverts no covariance.
    """
    with mpmath.workdps(digits):
        exact = np.vectorize(lambda value: FLAT if value == np.inf else mpmath.mpf(value), otypes=[object])
        x, P, filtered, kept = exact(np.array(x0, float)), exact(np.array(P0, float)), [], []
        for step in steps:
            F, Q, H, z, variances = (exact(np.array(each, float)) for each in step)
            x, P, updates = F @ x, F @ P @ F.T + Q, []
            for h, value, r in zip(H, z, variances, strict=True):
                alpha, v = h @ P @ h + r, value - h @ x
                K = P @ h / alpha
                x, P = x + K * v, P - np.outer(K, K) * alpha
                updates.append((h, v, alpha, K))
            filtered.append((x, P))
            kept.append((F, updates))
        pull, weight, smoothed = 0 * x, 0 * P, []
        for (x, P), (F, updates) in zip(filtered[::-1], kept[::-1], strict=True):
            smoothed.append((x + P @ pull, P - P @ weight @ P))
            for h, v, alpha, K in updates[::-1]:
                A = np.eye(len(x), dtype=int) - np.outer(K, h)
                pull, weight = A.T @ pull + h * v / alpha, A.T @ weight @ A + np.outer(h, h) / alpha
            pull, weight = F.T @ pull, F.T @ weight @ F
        return [
            [np.array(part, float) for part in zip(*run, strict=True)] for run in (filtered, smoothed[::-1])
        ]


def discretised(A, density, dt):
    """F and Q of dx/dt = A x + w, for a stable A."""
    F = scipy.linalg.expm(A * dt)
    steady = scipy.linalg.solve_continuous_lyapunov(A, -density)
    return F, steady - F @ steady @ F.T


def stable_run(seed, dt=1.0, noises=0, count=30, prior=True, free_bias=False):
    """A random stable `continuous` model with so many noises, its epochs, and the arguments of `exact_run`."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 5))
    A, G = rng.normal(size=(n, n)), rng.normal(size=(n, noises))
    A -= (np.linalg.eigvals(A).real.max() + rng.uniform(0.05, 0.5)) * np.eye(n)
    model = {"dynamics": {"type": "continuous", "A": A, "Q": G @ G.T}}
    if prior:
        model["initial"] = {"t": 0, "state": np.zeros(n), "covariance": np.full(n, 100.0)}
    if free_bias:
        model["biases"] = [{"name": "b", "sigma": None}]
    x, epochs, steps, t = 5 * rng.normal(size=n), [], [], 0.0
    for k in range(count):
        span = 0.0 if k == 0 else 0.25 if k < 3 else dt  # the first readings see every mode
        F, Q = discretised(A, G @ G.T, span)
        t, x = t + span, F @ x + rng.multivariate_normal(np.zeros(n), Q, check_valid="ignore")
        H, X = rng.normal(size=(2, n)), np.full((2, int(free_bias)), float(k > count // 2))
        z = H @ x + X.sum(axis=1) + 0.1 * rng.normal(size=2)
        epochs.append(
            {"t": t, "linear": {"z": z, "H": H, "R": [0.01, 0.01], **({"X": X} if free_bias else {})}}
        )
        F, Q = (scipy.linalg.block_diag(M, each * np.eye(int(free_bias))) for M, each in ((F, 1), (Q, 0)))
        steps.append((F, Q, np.hstack([H, X]), z, [0.01, 0.01]))
    variances = [100.0 if prior else np.inf] * n + [np.inf] * free_bias
    return model, epochs, (np.zeros(len(variances)), np.diag(variances), steps)


def worst(out, truth, rows=slice(None), least=1e-30):
    """The largest error of the states in sigmas, or of the covariances in products of sigmas."""
    x, P = truth[0][rows], truth[1][rows]
    sigma = np.sqrt(np.maximum(np.einsum("kii->ki", P), least))
    states = np.abs(out.state[rows] - x) / sigma
    return np.max(
        [states.max(), (np.abs(out.covariance[rows] - P) / sigma[:, None] / sigma[..., None]).max()]
    )


def wild_run(seed, count=6):
    """A `linear` model whose variances range from 1e-20 to 1e30, its epochs, and the arguments of `exact_run`."""
    rng = np.random.default_rng(seed)
    n, (low, high) = int(rng.integers(2, 5)), np.sort(rng.uniform(-20, 30, 2))
    F = np.eye(n) + np.triu(rng.normal(size=(n, n)), 1) if seed % 2 else rng.normal(size=(n, n))
    prior, Q = 10 ** rng.uniform(low, high, n), 10 ** rng.uniform(low, high, n) * (rng.random(n) < 0.5)
    model = {
        "dynamics": {"type": "linear", "F": F, "Q": Q},
        "initial": {"t": 0, "state": np.zeros(n), "covariance": prior},
    }
    epochs, steps = [], []
    for k in range(count):
        H = rng.normal(size=(1, n)) if seed % 3 else np.eye(n)[rng.integers(n, size=1)]
        R = 10 ** rng.uniform(low, high, 1)
        epochs.append({"t": k + 1, "linear": {"z": [0.0], "H": H, "R": R}})
        steps.append((F, np.diag(Q), H, [0.0], R))
    return model, epochs, (np.zeros(n), np.diag(prior), steps)
