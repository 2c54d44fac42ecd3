"""Prices and Greeks from the transform, by cosine series or along contours."""
