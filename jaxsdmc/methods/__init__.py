"""One method a file. `auto` chooses among them."""
