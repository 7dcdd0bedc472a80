"""From trades to rows of results and their totals."""
