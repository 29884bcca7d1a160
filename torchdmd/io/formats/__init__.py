"""One file format a module. `detect` chooses among them."""
