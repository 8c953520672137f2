"""One damped Newton step on exact cells: its terms, its direction and its length."""
