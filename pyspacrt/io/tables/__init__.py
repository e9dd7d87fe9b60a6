"""Users' tables, from files and from data frames."""
