"""Reading and converting a stored instance in bounded memory. Blocking; the caller opens the file."""
