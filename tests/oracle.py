"""The paper's Case 2 formulas, written out slowly and literally. It shares no code with the package."""

import itertools

import numpy as np
from scipy.special import softmax


def gauss_hermite(order, dimensions):
    line, weights = np.polynomial.hermite_e.hermegauss(order)
    index = np.array(list(itertools.product(range(order), repeat=dimensions)), dtype=int)
    return line[index], (weights / weights.sum())[index].prod(1)


def jacobian(function, point, step=1e-5):
    """Central differences, with the parameter as the last axis."""
    moves = step * np.eye(len(point))
    return np.stack([(function(point + move) - function(point - move)) / (2 * step) for move in moves], -1)


class Paper:
    """A mixed logit on price and promo, with gamma = (alpha, xi, e Pi', sigma_alpha, l_r(e Sigma e')).

    Option 0 is the base: the outside option, or else the first product.
    """

    def __init__(self, table, fit, order=15):
        def wide(column):
            return table.pivot(index="choice_id", columns="product_id", values=column).to_numpy(dtype=float)

        values, proxies = fit.parameters, fit.proxies
        self.outside = fit.data.outside_option
        self.options = ["outside"] * self.outside + list(proxies.index)

        def with_base(matrix, fill):
            return np.column_stack([np.full(len(matrix), fill), matrix]) if self.outside else matrix

        self.available = with_base(~np.isnan(wide("price")), True)
        self.price, self.promo = (with_base(np.nan_to_num(wide(name)), 0.0) for name in ("price", "promo"))
        chosen = np.nan_to_num(wide("choice"))
        self.d = with_base(chosen, 1 - chosen.sum(1))
        self.income = table.groupby("choice_id")["income"].first().to_numpy()
        e = proxies.to_numpy() if self.outside else (proxies - proxies.iloc[0]).to_numpy()[1:]
        names, self.rank = list(proxies.columns), proxies.shape[1]
        root = np.array(
            [[values.get(f"chol.{a}.{b}", values.get(f"sd.{a}", 0) * (a == b)) for b in names] for a in names]
        )
        omega = e @ root @ root.T @ e.T
        lower = omega[:, : self.rank] @ np.linalg.inv(np.linalg.cholesky(omega[: self.rank, : self.rank])).T
        self.free = np.tril(np.ones(e.shape, dtype=bool))
        blocks = {
            "alpha": values[["price", "promo"]].to_numpy(),
            "xi": values[[f"effect.{option}" for option in self.options[1:]]].to_numpy(),
            "slopes": e @ values[[f"income:{a}" for a in names]].to_numpy() if f"income:{names[0]}" in values else [],
            "sigma": [values["sd.price"]] if "sd.price" in values else [],
            "lower": lower[self.free],
        }
        self.cuts = np.cumsum([len(block) for block in blocks.values()])[:-1]
        self.gamma = np.concatenate(list(blocks.values()))
        self.nodes, self.weights = gauss_hermite(order, self.rank + len(blocks["sigma"]))

    def utility(self, gamma, price=None):
        """[consumer, node, option]"""
        alpha, xi, slopes, sigma, entries = np.split(gamma, self.cuts)
        lower = np.zeros(self.free.shape)
        lower[self.free] = entries
        coefficient = alpha[0] + (sigma[0] * self.nodes[:, -1:] if len(sigma) else 0)
        utility = coefficient * (self.price if price is None else price)[:, None] + alpha[1] * self.promo[:, None]
        utility = utility + np.pad(xi + self.nodes[:, : self.rank] @ lower.T, ((0, 0), (1, 0)))
        return utility + (self.income[:, None, None] * np.pad(slopes, (1, 0)) if len(slopes) else 0)

    def sigma(self, gamma, without=(), price=None, shift=0.0):
        keep = self.available & ~np.isin(self.options, without)
        return self.weights @ softmax(np.where(keep[:, None], self.utility(gamma, price) + shift, -np.inf), axis=2)

    def pieces(self):
        """Each consumer's (kept options, sigma dot, V, residual), leaving out one option as the paper does."""
        sigma, dot = self.sigma(self.gamma), jacobian(self.sigma, self.gamma)
        for i, available in enumerate(self.available):
            own = np.flatnonzero(available)[1:]
            s = sigma[i, own]
            yield own, dot[i, own], np.diag(s) - np.outer(s, s), self.d[i, own] - s

    def information(self, pieces):
        return np.mean([dot.T @ np.linalg.inv(v) @ dot for _, dot, v, _ in pieces], axis=0)

    def correct(self, k):
        """Naive, corrected and standard error of the mean of k(gamma), which is [consumer, value]."""
        pieces, values = list(self.pieces()), k(self.gamma)
        weight = np.linalg.inv(self.information(pieces)) @ jacobian(k, self.gamma).mean(0).T
        c = [np.linalg.inv(v) @ dot @ weight for _, dot, v, _ in pieces]
        shift = np.mean([own.T @ piece[3] for own, piece in zip(c, pieces, strict=True)], axis=0)
        spread = np.mean([np.diag(own.T @ piece[2] @ own) for own, piece in zip(c, pieces, strict=True)], axis=0)
        return values.mean(0), values.mean(0) + shift, np.sqrt((values.var(0) + spread) / len(values))

    def lm1(self):
        sigma, dot = self.sigma(self.gamma), jacobian(self.sigma, self.gamma)
        score = (dot[self.d == 1] / sigma[self.d == 1][:, None]).mean(0)
        return len(sigma) * score @ np.linalg.inv(self.information(list(self.pieces()))) @ score

    def second_choice(self, gamma, first, second):
        a, b = self.options.index(first), self.options.index(second)
        sigma = self.sigma(gamma)
        return (self.sigma(gamma, [first])[:, b] - sigma[:, b]) / sigma[:, a]

    def lm2_at(self, eta):
        """W(eta), for an attribute with a value for each option."""

        def w(gamma):
            p = softmax(np.where(self.available[:, None], self.utility(gamma), -np.inf), axis=2)
            centred = (eta - (p @ eta)[..., None]) ** 2
            return self.weights @ (p * (centred - (p * centred).sum(2, keepdims=True))) / 2

        def mean_g(gamma):
            return (w(gamma)[self.d == 1] / self.sigma(gamma)[self.d == 1]).mean()

        pieces = list(self.pieces())
        weight = np.linalg.inv(self.information(pieces)) @ jacobian(mean_g, self.gamma)
        c = [
            np.linalg.inv(v) @ (row[own] + dot @ weight)
            for row, (own, dot, v, _) in zip(w(self.gamma), pieces, strict=True)
        ]
        score = sum(own @ piece[3] for own, piece in zip(c, pieces, strict=True)) / np.sqrt(len(c))
        return score**2 / np.mean([own @ piece[2] @ own for own, piece in zip(c, pieces, strict=True)])
