"""Polycrystals that are made up: with log-normal sizes, or like measured grains."""
