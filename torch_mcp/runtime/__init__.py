"""Taking a batch through the table of strategies, on the backends that suit it."""
