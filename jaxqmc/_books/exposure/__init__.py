"""The exposure of a book, by counterparty."""
