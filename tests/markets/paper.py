"""The paper's Case 1 formulas, written out slowly for the small simulated economy. It shares no code with the package.

gamma = (alpha, a mean for each product, a slope on income for each product, a loading for each product).
"""

import numpy as np
from scipy.special import softmax

from tests.oracle import jacobian


class MarketPaper:
    def __init__(self, drawn, fit, micro):
        def wide(column):
            return drawn.products.pivot(index="market_ids", columns="product_ids", values=column).to_numpy()

        self.offered = ~np.isnan(wide("shares"))
        self.shares, self.prices = np.nan_to_num(wide("shares")), np.nan_to_num(wide("prices"))
        self.weights, self.nodes, self.income = (
            drawn.agents[name].to_numpy().reshape(len(self.shares), -1) for name in ("weights", "nodes0", "income")
        )
        z = np.stack([np.nan_to_num(wide(name)) for name in fit.data.instruments], -1)[self.offered]
        regressors = np.hstack([z, np.eye(5)[np.nonzero(self.offered)[1]]])
        self.expected_prices = np.zeros_like(self.prices)
        self.expected_prices[self.offered] = regressors @ np.linalg.lstsq(regressors, self.prices[self.offered])[0]
        e, values = fit.proxies["e1"].to_numpy(), fit.parameters
        self.gamma = np.concatenate([[values["prices"]], np.zeros(5), values["income:e1"] * e, values["sd.e1"] * e])
        self.gamma[1:6] = self.xi(self.gamma).sum(0) / self.offered.sum(0)
        self.attribute = drawn.attributes["e1"].to_numpy()
        chosen = drawn.micro["product_ids"].map(drawn.attributes["e1"]).fillna(0)
        samples = (drawn.micro["income"] * chosen).groupby(drawn.micro["market_ids"])
        self.samples = [sample.to_numpy() for _, sample in samples] if micro else []

    def p(self, delta, gamma, offered=None, extra=0.0):
        """[market, agent, product]. ``extra`` is added to the utilities and subtracted with equal chance."""
        utility = delta[:, None] + self.income[..., None] * gamma[6:11] + self.nodes[..., None] * gamma[11:]
        offered = (self.offered if offered is None else offered)[:, None]
        sides = [
            np.pad(np.where(offered, utility + side * extra, -np.inf), ((0, 0), (0, 0), (0, 1))) for side in (1, -1)
        ]
        return np.mean([softmax(side, axis=2)[..., :5] for side in sides[: 1 + np.any(extra)]], axis=0)

    def sigma(self, *arguments, **options):
        return np.einsum("ti,tij->tj", self.weights, self.p(*arguments, **options))

    def delta(self, gamma, shares=None, extra=0.0):
        """Berry's contraction."""
        shares, delta = self.shares if shares is None else shares, np.zeros_like(self.shares)
        for _ in range(5000):
            step = np.log(shares[self.offered] / self.sigma(delta, gamma, extra=extra)[self.offered])
            delta[self.offered] += step
            if np.abs(step).max() < 1e-14:
                break
        return delta

    def xi(self, gamma, expected=False, extra=0.0):
        prices = self.expected_prices if expected else self.prices
        shares = self.sigma(self.gamma[0] * prices + self.gamma[1:6], self.gamma) if expected else None
        return (self.delta(gamma, shares, extra) - gamma[0] * prices - gamma[1:6]) * self.offered

    def m(self, gamma):
        values = np.einsum(
            "ti,ti,tij,j->t", self.weights, self.income, self.p(self.delta(gamma), gamma), self.attribute
        )
        return values[: len(self.samples)]

    def moments(self, z):
        g = np.einsum("tjl,tj->tl", z, self.xi(self.gamma))
        return g, np.cov(g.T, bias=True), np.einsum("tjl,tjk->lk", z, jacobian(self.xi, self.gamma)) / len(g)

    def instruments(self):
        return jacobian(lambda gamma: self.xi(gamma, expected=True), self.gamma)

    def correct(self, k):
        """Naive, corrected and standard error."""
        g, v, big_g = self.moments(self.instruments())
        size, inverse, values, big_m = len(g), np.linalg.inv(v), k(self.gamma), jacobian(self.m, self.gamma)
        micro_variances = np.array([size / len(sample) * sample.var() for sample in self.samples])
        gaps = np.array([sample.mean() for sample in self.samples]) - self.m(self.gamma)
        big_k = values @ g / size - values.mean() * g.mean(0)
        h = jacobian(k, self.gamma).mean(0) - big_g.T @ inverse @ big_k
        big_h = big_g.T @ inverse @ big_g + big_m.T @ (big_m / micro_variances[:, None])
        c = inverse @ (big_k + big_g @ np.linalg.solve(big_h, h))
        d = big_m @ np.linalg.solve(big_h, h) / micro_variances
        variance = values.var() + c @ v @ c - 2 * c @ big_k + d**2 @ micro_variances
        return values.mean(), values.mean() - c @ g.mean(0) + d @ gaps, np.sqrt(variance / size)

    def lm1(self):
        """With the product means removed from the instruments, as the paper's remark on fixed effects has it."""
        rest, z = np.r_[0, 6:16], self.instruments()
        g, v, big_g = self.moments(((z - z.sum(0) / self.offered.sum(0)[:, None]) * self.offered[..., None])[..., rest])
        big_g, big_m = big_g[:, rest], jacobian(self.m, self.gamma)[:, rest]
        variances = np.array([len(g) / len(sample) * sample.var() for sample in self.samples])
        gaps = self.m(self.gamma) - np.array([sample.mean() for sample in self.samples])
        score = big_g.T @ np.linalg.solve(v, g.mean(0)) + big_m.T @ (gaps / variances)
        big_h = big_g.T @ np.linalg.solve(v, big_g) + big_m.T @ (big_m / variances[:, None])
        return len(g) * score @ np.linalg.solve(big_h, score)

    def lm2_at(self, eta):
        """W(eta) without microdata, with the instruments enlarged by the optimal one for the variance."""
        w, w_hat = (
            (self.xi(self.gamma, each, 2e-3 * eta) - self.xi(self.gamma, each)) / 4e-6 for each in (False, True)
        )
        z = np.dstack([self.instruments(), w_hat])
        g, v, big_g = self.moments(z)
        inverse, a = np.linalg.inv(v), np.einsum("tjl,tj->l", z, w) / len(g)
        purge = inverse @ (np.eye(len(v)) - big_g @ np.linalg.solve(big_g.T @ inverse @ big_g, big_g.T @ inverse))
        return len(g) * (a @ purge @ g.mean(0)) ** 2 / (a @ purge @ a)
