"""`xcwado find`, which lists a patient's studies. `retrieve --patient` uses its options and search."""
