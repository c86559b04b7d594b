"""With one level and Poisson rewards, an IEM is a logistic and a Poisson mixed model.

These are their likelihoods, written without the package. A model is a function from the linear
predictors to each row's log-probability, its slope and minus its curvature.
"""

import numpy as np
from scipy import optimize, special


def stays(table):
    stayed, ended = table.time - table.event, table.event

    def model(eta):
        p = special.expit(eta)
        value = stayed.values * special.log_expit(eta) + ended.values * special.log_expit(-eta)
        return value, stayed.values - table.time.values * p, table.time.values * p * (1 - p)

    return model


def counts(table):
    def model(eta):
        mean, y = table.time.values * np.exp(eta), table.reward.values
        return special.xlogy(y, mean) - mean - special.gammaln(y + 1), y - mean, mean

    return model


def likeliest(model, eta, z, spreads):
    """The effects of the columns of z, and minus the Hessian there."""
    u = np.zeros(z.shape[1])
    for _ in range(200):
        _, slope, curvature = model(eta + z @ u)
        hessian = z.T * curvature @ z + np.diag(1 / spreads**2)
        step = np.linalg.solve(hessian, slope @ z - u / spreads**2)
        u += step / max(1, np.abs(step).max())
        if np.abs(step).max() < 1e-12:
            break
    return u, hessian


def by_laplace(model, eta, z, spreads):
    u, hessian = likeliest(model, eta, z, spreads)
    prior = -np.sum((u / spreads) ** 2) / 2 - np.log(spreads).sum()
    return model(eta + z @ u)[0].sum() + prior - np.linalg.slogdet(hessian)[1] / 2


def nodes(model, eta, z, spreads):
    """For one column of groups, the nodes of adaptive Gauss-Hermite quadrature and their logs."""
    u, hessian = likeliest(model, eta, z, spreads)
    x, w = special.roots_hermitenorm(21)
    width = np.diag(hessian) ** -0.5
    points = u + x[:, None] * width
    logs = model(eta + points @ z.T)[0] @ z - (points / spreads) ** 2 / 2
    return points, logs + np.log(width / spreads) + (x**2 / 2 + np.log(w / w.sum()))[:, None]


def by_quadrature(model, eta, z, spreads):
    return special.logsumexp(nodes(model, eta, z, spreads)[1], axis=0).sum()


def maximum(marginal, model, x, columns):
    """The coefficients, the spreads and the log-likelihood, for these columns of group codes."""
    blocks = [np.eye(codes.max() + 1)[codes] for codes in columns]
    z, sizes, k = np.hstack(blocks), [block.shape[1] for block in blocks], x.shape[1]

    def loss(p):
        return -marginal(model, x @ p[:k], z, np.repeat(np.exp(p[k:]), sizes))

    start = np.append(np.zeros(k), [-1.0] * len(sizes))
    found = optimize.minimize(loss, start, method="BFGS", jac="3-point", options={"gtol": 1e-5})
    return found.x[:k], np.exp(found.x[k:]), -found.fun
