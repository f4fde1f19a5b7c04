"""What is asked: each estimand turns a table into evaluation points and coefficients."""
