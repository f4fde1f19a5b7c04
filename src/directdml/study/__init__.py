"""A table made ready for a question: roles, admitted rows, and stages."""
