import os

import numpy as np
import pandas as pd
import pytest

import torchproxy as tp
from tests.economies import PROXIES, simulate
from torchproxy.datasets.files import DataUnavailableError, fetch

os.environ["TORCHPROXY_KEY"] = "the tests' own"  # Or saving a fit would make a key in the home folder.


@pytest.fixture(scope="session")
def real_file():
    def path(name):
        try:
            return fetch(name)
        except DataUnavailableError as error:
            pytest.skip(str(error))

    return path


@pytest.fixture(scope="session")
def books(real_file):
    real_file("books/books.csv")
    return tp.datasets.load_books()


@pytest.fixture(scope="session")
def swissmetro(real_file):
    trips, modes = pd.read_table(real_file("choice/swissmetro.dat")), ["TRAIN", "SM", "CAR"]
    trips = trips[trips["PURPOSE"].isin([1, 3]) & (trips["CHOICE"] > 0)].reset_index()
    trips.loc[trips["GA"] == 1, ["TRAIN_CO", "SM_CO"]] = 0
    trips = trips.assign(mode=np.array(modes)[trips["CHOICE"] - 1])
    return tp.ChoiceData.from_wide(
        trips, "index", "mode", modes, pattern="{product}_{variable}", available="AV", panel=False
    )


@pytest.fixture(scope="session")
def encoder():
    return tp.TextEncoder()


@pytest.fixture(scope="session")
def shop():
    return tp.datasets.simulate_shop(n_products=8, n_consumers=5000, shelf=4, seed=1)


@pytest.fixture(scope="session")
def _table():
    return simulate(2000)


@pytest.fixture
def table(_table):
    return _table.copy()


@pytest.fixture(scope="session")
def fitted(_table):
    data = tp.ChoiceData.from_long(_table)
    return tp.fit(tp.MixedLogit(data.products, ["price", "promo"], rank=2), data, PROXIES)
