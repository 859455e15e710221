"""Model-written descriptions of imaginary coffees.

Two things drive choice: the roast, and how sweet the coffee is. Most of each text is about other things, such
as the packaging, the delivery and the farm, as in real listings.
"""

import numpy as np

ROASTS = (
    ("a very light roast", "roasted pale and delicate", "a bright blonde roast"),
    ("a light-medium roast", "roasted gently", "a mild, soft roast"),
    ("a medium-dark roast", "roasted fairly deep", "a full, toasty roast"),
    ("a very dark roast", "roasted black and smoky", "an intense French roast"),
)
SWEETNESS = (
    ("bone dry and unsweetened", "sharp, with no sugar at all", "plain and bitter"),
    ("barely sweet", "mostly dry, with a trace of honey", "only faintly sugared"),
    ("fairly sweet", "sweetened with some caramel", "pleasantly sugary"),
    ("as sweet as dessert", "loaded with vanilla syrup", "very sweet, like candy"),
)
PACKAGING = (
    "Packed in a compostable paper pouch.",
    "Comes in a collectible steel tin with a hinged lid.",
    "Gift boxed with a ribbon and a greeting card.",
    "Sold in a resealable foil bag with a freshness valve.",
    "Arrives in a glass jar that you can refill.",
)
STORIES = (
    "Our family has run the same harbour warehouse for three generations.",
    "Every order helps to fund a village school library.",
    "Ships free by courier within two working days.",
    "Grown on volcanic mountain slopes by a farmers' cooperative.",
    "Featured in a travel magazine's holiday shopping guide.",
    "Subscribe monthly and cancel online at any time.",
)


def describe(roast: int, sweetness: int, random: np.random.Generator) -> str:
    def pick(options: tuple[str, ...]) -> str:
        return options[random.integers(len(options))]

    sentences = [
        f"This coffee is {pick(ROASTS[roast])}, and {pick(SWEETNESS[sweetness])}.",
        pick(PACKAGING),
        pick(STORIES),
    ]
    return " ".join(sentences[index] for index in random.permutation(3))
