"""Ranking orders, corners, laws, trends and windows."""
