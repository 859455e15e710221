"""The whole job on the real books, with every setting at its default. Second choices are used only to score.

python recipes/books.py
"""

import torchproxy as tp

books = tp.datasets.load_books()
encoder = tp.TextEncoder("sentence-transformers/all-MiniLM-L6-v2")
model = tp.MixedLogit(books.data.products, variables=["price", "position"], rank=2)

tuned = tp.finetune(model, books.data, encoder, books.reviews)
frozen = tp.fit(model, books.data, tuned.tuning.starting_proxies)
print(tuned.tuning)

for name, fit in {"Frozen": frozen, "Fine-tuned": tuned}.items():
    result = tp.correct(fit, tp.SecondChoice())
    print(f"\n{name}: log-likelihood {fit.log_likelihood:.3f}\n{tp.lm1(fit)}")
    print(tp.hit_rate(result, books.second_choices))
