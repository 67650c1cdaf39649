"""One HTML file that shows a sweep and works offline."""
