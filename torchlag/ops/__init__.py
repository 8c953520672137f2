"""The hot operators, each beside a plain torch reference."""
