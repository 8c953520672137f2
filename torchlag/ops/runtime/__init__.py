"""How loops are compiled, handed their memory and shared among threads."""
