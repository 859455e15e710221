"""A figure has a legend only where it has something to tell apart."""

import torchproxy as tp
from torchproxy.evaluation.plots import product_map


def test_the_map_of_one_taste_has_no_legend():
    shop = tp.datasets.simulate_shop(n_products=4, n_consumers=300, shelf=4)
    fit = tp.fit_at(tp.MixedLogit(shop.data.products, ["price"], rank=1), shop.data, shop.attributes.iloc[:, :1])
    assert not product_map(fit, None).legends
