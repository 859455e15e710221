"""Bag-of-words embeddings."""

import numpy as np
import pandas as pd

from torchproxy.data.products.tables import Texts, align_texts
from torchproxy.errors import InputError, listing, require_one_of


def bag_of_words(texts: Texts, weighting: str = "count", *, stop_words: str | None = "english") -> pd.DataFrame:
    """A row for each product and a column for each word, ready for ``pca``. A product's texts are averaged.

    Args:
        texts: Each product's text or texts, by product id.
        weighting: ``"count"``, or ``"tfidf"`` for term frequency by inverse document frequency.
        stop_words: ``"english"`` leaves out common English words, and None keeps all.

    Returns:
        A DataFrame indexed by product id.

    Example:
        >>> tp.bag_of_words({"tea": "green tea", "cola": "cherry cola"}).loc["tea"].to_dict()
        {'cherry': 0.0, 'cola': 0.0, 'green': 1.0, 'tea': 1.0}
    """
    from sklearn.feature_extraction.text import CountVectorizer, TfidfVectorizer

    require_one_of("weighting", weighting, ("count", "tfidf"))
    require_one_of("stop_words", stop_words, ("english", None))
    aligned = align_texts(texts)
    vectorizer = (CountVectorizer if weighting == "count" else TfidfVectorizer)(stop_words=stop_words)
    words = vectorizer.build_analyzer()
    if wordless := [product for product, documents in aligned.items() if not any(map(words, documents))]:
        raise InputError(f"The text of product {listing(wordless)} has no words to count. Try stop_words=None.")
    matrix = vectorizer.fit_transform(text for documents in aligned.values() for text in documents)
    ends = np.cumsum([len(documents) for documents in aligned.values()])
    rows = [matrix[end - len(documents) : end].mean(0) for end, documents in zip(ends, aligned.values(), strict=True)]
    return pd.DataFrame(np.asarray(np.vstack(rows)), pd.Index(list(aligned)), vectorizer.get_feature_names_out())
