"""A tour of the product on a generated town. Its layers and its check have names that start with demo."""
