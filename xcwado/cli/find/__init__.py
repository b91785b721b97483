"""`xcwado find`: a patient's imaging studies, and the options that `retrieve` shares with it."""
