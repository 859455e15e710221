from .books import Books as Books
from .books import load_books as load_books
from .paper_choices import simulate_choices as simulate_choices
from .shop import simulate_shop as simulate_shop
from .resampling import redraw as redraw
