"""Lines: loading them, our elements, and their spin transport."""
