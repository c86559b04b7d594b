"""Histories by listing every path, with SciPy's laws and the frailty integrated numerically."""

import dataclasses
import itertools

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, softmax

import rrdph_jax as rr
from rrdph_jax.inference.uncertainty.standard_errors import Uncertainty
from rrdph_jax.models.iem_family import IEMFamily

D = 3
OPTIONS = {
    "geometric": {"law": "geometric"},
    "frail negative binomial": {"law": "negative_binomial", "frailty": True, "least_reward": 1},
    "bernoulli": {"law": "bernoulli"},
    "free poisson": {"law": "poisson", "reward_model": "free", "least_reward": 1},
    "zero-inflated": {"law": "zero_inflated_poisson", "reward_model": "additive"},
    "additive negative binomial": {"law": "negative_binomial"},
    "frail poisson": {"law": "poisson", "frailty": True, "rungs": (0, 1, 3)},
    "frail gamma": {"law": "gamma", "frailty": True},
}
# Each subject's readings as (time, reward, x), with its z and its event.
SUBJECTS = {
    "each step": ([(1, 2, 0.3), (2, 5, -1), (3, 1, 0.5), (4, 7, 1)], 0.4, True),
    "sparse": ([(2, 6, 0), (3, 2, 1), (5, 9, -0.5)], -0.3, False),
    "total": ([(4, 11, 1)], 0.0, True),
    "a gap": ([(1, 3, 0.2), (3, None, -1), (5, 4, 0.7)], 0.5, False),
    "one step": ([(1, 4, 0)], 1.0, False),
    "unseen": ([(2, None, 1), (3, None, 0)], 0.2, True),
}


def model_and_params(case):
    model = rr.IEM(D, "x", "x", reward_effects="z", initial="free", **OPTIONS[case])
    params = {
        "inertia": [0.1, 0.6],
        "escalation": [0.4, -0.7],
        "initial": [-0.3, -0.9],
        "reward": [0.1, 1.6] if model.reward_model == "additive" else [0.2, -0.9, 1.3],
        "reward_effects": [0.35],
    }
    shared = {"dispersion": -0.4, "frailty": -1.9, "zero": -1.0}
    return model, params | {x.name: [shared[x.name]] for x in model.layout.law.estimated[1:]}


def table_of(case):
    """The subjects' readings. Without frailty, the reward's covariate changes too."""
    rows = [
        {"id": name, "time": time, "reward": reward, "x": x, "z": z, "event": event}
        for name, (readings, z, event) in SUBJECTS.items()
        for time, reward, x in readings
    ]
    table = pd.DataFrame(rows).astype({"reward": float})
    if case == "bernoulli":
        table["reward"] %= 2
    return table if "frailty" in OPTIONS[case] else table.assign(z=table.z + table.x / 2)


def read(table, **options):
    return rr.read_observations(table, event="event", subject="id", **options)


def certain(template, model, params, data):
    """A fit that has these parameters, with no doubt about them."""
    family = IEMFamily.train(model, data.stretches.covariates)
    theta = family.flatten(params)
    fit = dataclasses.replace(
        template,
        family=family,
        held=family.held(None),
        theta=theta,
        data=data,
        columns=data.columns,
        reward_unit=data.reward_unit,
        optima=template.optima[:1]
        .iloc[:, :5]
        .assign(
            **{f"{x} [{y}]": value for (x, y), value in zip(family.labels, theta, strict=True)}
        ),
        structure=Uncertainty(np.eye(len(theta)), np.zeros((len(theta), 0)), {}),
    )
    vars(fit)["uncertainty"] = fit.structure
    return fit


class Listed:
    """One subject's readings under a model: every path, and every node of its frailty."""

    def __init__(self, model, params, rows):
        self.model, self.params, self.rows = model, params, rows
        self.ends = rows.time.to_numpy()
        self.begins = np.append(0, self.ends[:-1])
        self.x, self.z = (rows[name].to_numpy().repeat(self.ends - self.begins) for name in "xz")
        self.paths = np.array(list(itertools.product(range(D), repeat=self.ends[-1])))
        moves = np.array([self.moves(x) for x in self.x])
        steps = np.arange(len(self.x) - 1)
        self.prior = softmax([0, *params["initial"]])[self.paths[:, 0]]
        self.prior = self.prior * moves[steps, self.paths[:, :-1], self.paths[:, 1:] + 1].prod(1)
        # The chances of leaving at the bottom, of each next level, and of leaving at the top.
        self.after = moves[-1, self.paths[:, -1]]
        self.factors, self.node_weights = self._frailty()

    def moves(self, x):
        stay, up = (expit(np.dot(self.params[name], [1, x])) for name in ("inertia", "escalation"))
        ways = [(1 - stay) * (1 - up), stay, (1 - stay) * up]
        return sum(chance * np.eye(D, D + 2, k) for k, chance in enumerate(ways))

    def _frailty(self):
        if not self.model.frailty:
            return np.ones(1), np.ones(1)
        h, factors = np.exp(-self.params["frailty"][0]), np.exp(np.linspace(-14, 7, 260))
        law = (
            stats.gamma(h, scale=1 / h)
            if self.model.law == "poisson"
            else stats.invgamma(h, scale=h)
        )
        if self.model.law == "negative_binomial":
            odds = self._dispersion(self.z[0])
            law = stats.betaprime(h * odds, h, scale=1 / odds)
        weights = law.pdf(factors) * factors
        return factors, weights / weights.sum()

    def _dispersion(self, z):
        return np.exp(self.params["dispersion"][0] + self.params["reward_effects"][0] * z)

    def sizes(self, z):
        """Each level's mean, or for Bernoulli's law its odds."""
        sizes = np.exp(
            np.array(self.params["reward"]) * (-1 if self.model.law == "geometric" else 1)
        )
        if self.model.reward_model == "additive":
            rungs = np.array(self.model.rungs or range(D))
            sizes = sizes[0] + (sizes[1] - sizes[0]) * rungs / rungs[-1]
        return sizes * np.exp(self.params["reward_effects"][0] * z)

    def means(self, z):
        sizes = self.sizes(z)
        if self.model.law == "bernoulli":
            return sizes / (1 + sizes)
        return sizes * (1 - expit(self.params.get("zero", [-np.inf])[0]))

    def _visit_pmf(self, z, top):
        k, sizes = np.arange(top + 1), self.sizes(z)[:, None]
        if self.model.law == "geometric":
            return stats.geom.pmf(k + 1, 1 / (1 + sizes))
        if self.model.law == "bernoulli":
            return stats.bernoulli.pmf(k, sizes / (1 + sizes))
        zero = expit(self.params.get("zero", [-np.inf])[0])
        return zero * (k == 0) + (1 - zero) * stats.poisson.pmf(k, sizes)

    def paid(self, number, reward, kind="pmf", marked=None):
        """P(a stretch pays this), or at most this, for each path and node.

        With `marked`, each way to pay it counts as much as that one of its visits pays.
        """
        levels, z = (
            self.paths[:, self.begins[number] : self.ends[number]],
            self.z[self.begins[number]],
        )
        reward = reward - self.model.least_reward * levels.shape[1]
        if reward < 0:
            return np.zeros((len(levels), 1))
        if self.model.reward_model != "additive" or "zero" in self.params:
            pmf, found = self._visit_pmf(z, int(reward)), []
            for path in levels:
                total = np.ones(1)
                for visit, level in enumerate(path):
                    total = np.convolve(
                        total, pmf[level] * np.arange(reward + 1) ** (visit == marked)
                    )
                found.append(total[int(reward) * (kind == "pmf") : int(reward) + 1].sum())
            return np.array(found)[:, None]
        means = self.sizes(z)[levels]
        mean = means.sum(1)[:, None]
        if self.model.law == "poisson":
            law = stats.poisson(mean * self.factors)
        elif self.model.law == "gamma":
            law = stats.gamma(mean / self._dispersion(z), scale=self._dispersion(z) * self.factors)
            kind = kind.replace("pmf", "pdf")
        else:
            law = stats.nbinom(
                mean / self._dispersion(z), 1 / (1 + self._dispersion(z) * self.factors)
            )
        return getattr(law, kind)(reward) * (
            1 if marked is None else reward * means[:, [marked]] / mean
        )

    def joint(self, closing=None, but=None):
        """The probability of each path and node with the readings, but for one's reward."""
        if closing is None:
            closing = self.after[:, [0, -1] if self.rows.event.iloc[-1] else slice(1, -1)].sum(1)
        found = (self.prior * closing)[:, None] * self.node_weights
        for number, reward in enumerate(self.rows.reward):
            if number != but and not np.isnan(reward):
                found = found * self.paid(number, reward)
        return found

    def levels(self):
        weights = self.joint().sum(1)
        return np.einsum("p,psj->sj", weights / weights.sum(), np.eye(D)[self.paths])

    def rewards(self):
        found, joint = [], self.joint()
        for number, reward in enumerate(self.rows.reward):
            for step in range(self.begins[number], self.ends[number]):
                if np.isnan(reward):
                    part = joint * self.means(self.z[step])[self.paths[:, [step]]] * self.factors
                else:
                    marked = step - self.begins[number]
                    part = self.joint(but=number) * self.paid(number, reward, marked=marked)
                found.append(self.model.least_reward + part.sum() / joint.sum())
        return found

    def ahead(self, horizon):
        """For a running subject, the chance of ending within so many steps, and its pay in them."""
        moves = self.moves(self.x[-1])[:, 1:-1]
        joint = self.joint(np.ones(len(self.paths)))
        shares, learnt = (joint @ x @ self.after[:, 1:-1] for x in (self.factors**0, self.factors))
        visits = sum(np.linalg.matrix_power(moves, k) for k in range(horizon))
        pay = (
            learnt @ visits @ self.means(self.z[-1])
            + self.model.least_reward * (shares @ visits).sum()
        )
        lasting = shares @ np.linalg.matrix_power(moves, horizon)
        return 1 - lasting.sum() / shares.sum(), pay / shares.sum()

    def within(self, entry, deadline):
        """P(entry < time <= deadline), with the last covariates carried on."""
        state, running = softmax([0, *self.params["initial"]]), [1.0]
        for step in range(40):
            state = state @ self.moves(self.x[min(step, len(self.x) - 1)])[:, 1:-1]
            running.append(state.sum())
        return running[entry] - (0 if np.isnan(deadline) else running[int(deadline)])


def listed(case):
    model, params = model_and_params(case)
    by_subject = table_of(case).groupby("id", sort=False)
    return {name: Listed(model, params, rows) for name, rows in by_subject}
