"""One page for all cells of a plant, made from the broker's topics. It stores nothing."""
