"""What the checker gives: a model, its terms, and walks and values over them."""
