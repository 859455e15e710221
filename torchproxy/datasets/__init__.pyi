from .books import load_books as load_books
from .cereal import load_cereal as load_cereal
from .paper_choices import simulate_choices as simulate_choices
from .paper_markets import simulate_cereal as simulate_cereal
from .resampling import redraw as redraw
from .shop import simulate_shop as simulate_shop
from .small_markets import simulate_markets as simulate_markets
