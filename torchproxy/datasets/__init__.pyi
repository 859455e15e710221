from .books import Books as Books
from .books import load_books as load_books
