"""The daily run: many surfaces at once, and what moved a book from one day to the next."""
