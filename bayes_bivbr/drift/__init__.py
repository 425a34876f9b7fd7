"""How errors persist from day to day, and what recent ones say of the next."""
