"""A function for each command. `application.py` lists them."""
