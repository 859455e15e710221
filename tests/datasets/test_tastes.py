import numpy as np
import pytest
import torch

import torchproxy as tp


@pytest.mark.parametrize(
    ("name", "file", "shape", "values"),
    [
        ("cuisines", "food-world-cup-data.csv", (1138, 40), {0, 1, 2, 3, 4, 5}),
        ("candy", "candy-joy-untidy.csv", (3040, 95), {0, 1}),
        ("polis", "polis/comments.csv", (1438, 607), {-1, 0, 1}),
    ],
)
def test_people_choose_what_they_rated_highest_and_none_is_in_both_parts(real_file, name, file, shape, values):
    real_file(f"tastes/{file}")
    tastes = tp.datasets.load_tastes(name)
    ratings, model = tastes.ratings.to_numpy(), tp.MixedLogit(tastes.products)
    assert ratings.shape == shape and set(ratings[np.isfinite(ratings)]) == values and tastes.texts.str.len().min() > 2
    data = tastes.training(1, without=tastes.products[:3])
    batch = data.batch(model)
    offered = np.where(batch.available, ratings[data.people[batch.person.numpy()]], -np.inf)
    assert len(data) == 20 * int(0.75 * shape[0]) and not batch.available[:, :3].any()
    assert (batch.available.sum(1) == 8).all() and (offered[np.arange(len(data)), batch.chosen] == offered.max(1)).all()
    assert sorted([*data.people, *tastes._people(1)[1]]) == list(range(shape[0]))
    held_out = tastes.held_out(1, 500).batch(model)
    assert torch.equal(held_out.available.sum(1), torch.tensor([8, 7]).repeat(500))


@pytest.mark.heavy
def test_the_simulated_catalogue_follows_its_true_parameters():
    drawn = tp.datasets.simulate_catalogue(30, 3000, choices=4, shelf=5, rank=2, held_out=2)
    model = tp.MixedLogit(drawn.products, ["price"], rank=2, integration=tp.Integration(order=10))
    found = tp.fit(model, drawn.data, drawn.attributes).to_frame()
    truth = tp.fit_at(model, drawn.data, drawn.attributes, drawn.parameters).parameters
    assert ((found["estimate"] - truth).abs() / found["se"]).max() < 3.5
    assert drawn.choices["product_id"].value_counts().between(1850, 2150).all()
