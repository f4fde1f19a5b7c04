"""What is asked: one file for each kind of question, which returns its stages."""
