"""Derivatives of a solution, of every order and mode, from the implicit function theorem."""
